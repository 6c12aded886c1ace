"""Results and progress on consoles, in notebooks and in job logs."""

import base64
import io
import re
import sys

import numpy as np
import pytest

import jaxstop as js
from jaxstop.show import drawing
from jaxstop.show.progress import reporting
from jaxstop.show.results import Result, Table
from jaxstop.show.wording import PValue, interval_end

PNG = b"\x89PNG"


class Plain(Result):
    warnings = ("σ is <i>unknown</i>",)

    def _blocks(self):
        rows = [["<b>é</b> − 東", -0.0, js.Figure(-0.00001, 0.02)], ["β", np.float32(-0.0), None]]
        return ["β ≤ 1 & more", Table(["<arm>", "estimate", "figure"], rows)]

    def to_dict(self):
        return {"estimate": np.array([-0.0])}


class Drawn(Plain):
    def plot(self):
        return drawing.panels(1)[0]


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_printing_survives_an_old_console(encoding, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", console)
    print(Plain(), flush=True)
    lines = console.buffer.getvalue().decode(encoding).splitlines()
    assert lines[0].startswith("beta ")
    assert "</b> - \\u6771" in lines[4]
    assert len({len(line) for line in lines[2:6]}) == 1


def test_zero_has_no_sign():
    assert "-0" not in str(Plain()) + Plain().to_json() + Plain()._repr_html_()
    assert "-0.5" in str(Table(["x"], [[js.Figure(-0.5, 0.1)]]))


@pytest.mark.parametrize(
    ("value", "se", "shown"),
    [
        (0.41237, 0.015, "0.41"),
        (0.41237, 0.06, "0.4"),
        (0.000999, 0.001, "0.001"),
        (0.0002, 0.001, "<0.001"),
        (0.41237, None, "0.4124"),
        (np.nan, 0.01, "n/a"),
    ],
)
def test_a_p_value_has_the_digits_that_its_error_supports(value, se, shown):
    assert str(PValue(value, se)) == shown


def test_a_notebook_gets_escaped_tables_and_the_plot():
    page = Drawn()._repr_html_()
    assert set(re.findall(r"<(\w+)", page)) == {
        *("div", "p", "strong", "img", "table", "thead", "tbody", "tr", "th", "td")
    }
    assert "&lt;b&gt;é&lt;/b&gt;" in page
    assert base64.b64decode(re.search('base64,(.*?)"', page)[1]).startswith(PNG)
    assert Drawn().plot()._repr_png_().startswith(PNG)
    assert "<img" not in Plain()._repr_html_()


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "shown"),
    [(io.StringIO, "Working: 8 of 8\n"), (Notebook, "Working: 8 of 8\n"), (Terminal, "100%")],
)
def test_progress_fits_where_it_is_shown(stream, shown, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", errors := stream())
    with reporting(True, "Working") as report:
        for done in range(1, 9):
            report(done, 8)
    assert shown in errors.getvalue()


def test_progress_may_be_a_function_or_off(capsys):
    calls = []
    for progress in (lambda *counts: calls.append(counts), None, False):
        with reporting(progress, "Working") as report:
            report(2, 2)
    assert calls == [(2, 2)]
    assert capsys.readouterr() == ("", "")
    with pytest.raises(js.InputError, match="True, False or a function"), reporting("yes", ""):
        pass


@pytest.mark.parametrize(
    ("value", "form", "text"),
    [
        (-0.026, ",.1f", "-0.03"),
        (0.0004, ",.0%", "+0.04%"),
        (-1.26, ",.1f", "-1.3"),
        (-1e-17, ",.1f", "+0.0"),
    ],
)
def test_an_interval_s_end_keeps_its_side_of_zero(value, form, text):
    assert interval_end(value, form) == text
