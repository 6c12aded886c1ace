"""Every example in the README and the manual runs, page by page, in a folder of its own."""

import json
import re
import shlex
from pathlib import Path

import pytest

import jaxstop as js
from experiments.designs import SIGNAL
from jaxstop.show.results import Result

ROOT = Path(__file__).resolve().parents[1]
PAGES = {
    path.name: path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
NOTEBOOKS = sorted(ROOT.glob("docs/*.ipynb"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.S | re.M)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "(?:python|sh)")])
@pytest.mark.slow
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


def test_the_api_page_lists_each_public_name_once():
    assert sorted(re.findall(r"^   (\w+)$", PAGES["api.md"], re.M)) == sorted(js.__all__)


def needs_example(thing):
    """Results and errors are not made by users: the functions that return them have examples."""
    return not (isinstance(thing, type) and issubclass(thing, Result | Exception))


def test_every_public_function_and_part_has_an_example():
    public = {name: getattr(js, name) for name in js.__all__ if name != "bounds"}
    public |= {name: getattr(js.bounds, name) for name in js.bounds.__all__}
    assert not [name for name, thing in public.items() if not thing.__doc__]
    wanted = {name: thing for name, thing in public.items() if needs_example(thing)}
    assert not [name for name, thing in wanted.items() if ">>> " not in thing.__doc__]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_are_stored_without_outputs(path):
    """``make docs`` runs them."""
    notebook = json.loads(path.read_text(encoding="utf-8"))
    assert notebook["metadata"]["kernelspec"]["name"] == "python3"
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook["cells"])


@pytest.mark.parametrize("page", PAGES)
def test_links_tests_and_scripts_that_a_page_names_exist(page):
    folder = ROOT if page == "README.md" else ROOT / "docs"
    for file, anchor in re.findall(r"\]\(([\w./-]+)#?([\w-]*)\)", PAGES[page]):
        assert (folder / file).exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", PAGES[Path(file).name].lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
    for file, name in re.findall(r"`(test_\w+\.py)::(\w+)`", PAGES[page]):
        assert f"def {name}(" in next(ROOT.glob(f"tests/**/{file}")).read_text(encoding="utf-8")
    for name in re.findall(r"-m experiments\.(\w+)", PAGES[page]):
        assert (ROOT / f"experiments/{name}.py").exists()
