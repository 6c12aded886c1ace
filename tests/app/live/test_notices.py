import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[3]


def test_the_manual_lists_every_notice_about_a_log():
    def text(pattern):
        return "".join(path.read_text("utf-8") for path in ROOT.glob(pattern))

    source = "".join(text(f"jaxstop/**/{folder}/*.py") for folder in ("files", "live", "data"))
    codes, manual = re.findall(r"@notice\(.*\)\ndef (\w+)", source), text("docs/*.md")
    assert len(codes) > 30
    assert not [code for code in codes if f"`{code}`" not in manual]
