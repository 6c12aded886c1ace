"""Every example in the README and the manual runs, page by page, in a folder of its own."""

import re
import shlex
from pathlib import Path

import pytest

import jaxstop as js
from experiments.designs import SIGNAL

ROOT = Path(__file__).resolve().parents[1]
PAGES = {
    path.name: path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.S | re.M)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "(?:python|sh)")])
def test_examples_run_and_print(page, command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("design.toml").write_text(blocks("reference.md", "toml")[0])
    frame = js.simulate_log(SIGNAL).first(3).to_frame()
    frame.to_csv("log.csv", index=False)
    frame[["x1", "x2"]][:100].to_csv("units.csv", index=False)
    for line in "".join(blocks(page, "sh")).splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program == "make":  # These install and run this very suite.
            assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()
        else:
            assert command(*arguments)
    if code := "\n".join(blocks(page, "python")):
        exec(compile(code, page, "exec"), {"__name__": "example"})
        assert capsys.readouterr().out


def test_the_api_page_lists_exactly_the_public_names():
    table = "".join(
        line
        for line in PAGES["reference.md"].split("## Python")[1].splitlines()
        if line.startswith("|")
    )
    assert set(re.findall(r"`(\w+)`", table)) - {"ValueError"} == set(js.__all__)


@pytest.mark.parametrize("page", PAGES)
def test_links_tests_and_scripts_that_a_page_names_exist(page):
    folder = ROOT if page == "README.md" else ROOT / "docs"
    for file, anchor in re.findall(r"\]\(([\w./]+)#?([\w-]*)\)", PAGES[page]):
        assert (folder / file).exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", PAGES[Path(file).name].lower(), re.M)
            assert anchor in [re.sub(r"[^\w ]", "", title).replace(" ", "-") for title in titles]
    for file, name in re.findall(r"`(test_\w+\.py)::(\w+)`", PAGES[page]):
        assert f"def {name}(" in next(ROOT.glob(f"tests/**/{file}")).read_text(encoding="utf-8")
    for name in re.findall(r"-m experiments\.(\w+)", PAGES[page]):
        assert (ROOT / f"experiments/{name}.py").exists()
