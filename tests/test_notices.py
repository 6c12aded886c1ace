import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def test_the_manual_lists_every_notice():
    def text(pattern):
        return "".join(path.read_text("utf-8") for path in ROOT.glob(pattern))

    codes = re.findall(r"@notice\(.*\)\ndef (\w+)", text("jaxstop/**/*.py"))
    manual = text("docs/*.md")
    assert 30 < len(set(codes)) == len(codes)
    assert not [code for code in codes if f"`{code}`" not in manual]
