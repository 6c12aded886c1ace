"""The report in a real browser."""

import os

import pytest

import jaxstop as js
from tests.app.live.test_applying import trial
from tests.app.report.browser import PROGRAM, Browser

MARKUP = '<img src="absent.png" onerror="console.error(1)"></svg><script>console.error(2)</script>'
LONG = "a_name_with_no_gap_in_it_" * 6
STICKING_OUT = """[...document.querySelectorAll("main *:not(svg *)")]
    .filter(own => own.getBoundingClientRect().right > document.documentElement.clientWidth
        || own.getBoundingClientRect().left < 0).map(own => own.outerHTML.slice(0, 80))"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if PROGRAM is None:
        (pytest.fail if os.environ.get("REQUIRE_BROWSER") else pytest.skip)("chromium is missing")
    opened = Browser(tmp_path_factory.mktemp("profile"))
    yield opened
    opened.close()


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    log = trial().replace({"sms": MARKUP, "call": LONG, "south": MARKUP + "&amp;"})
    log["batch"] = [f"<b>{LONG}</b> {number}" for number in log.batch]
    log = log.rename(columns={"age": "<i>age</i>"})
    design = js.Design(js.UniformPolicy(), js.Fixed(3), 100, 30)
    found = js.analyze(
        js.read_log(log, context=["<i>age</i>", "region"]), design, "aipw", baseline="mail"
    )
    folder = tmp_path_factory.mktemp("report")
    return js.save_report(found, folder, title="</title>" + MARKUP, outcome=MARKUP, command=MARKUP)


def faults(browser, path, width):
    browser.open(path, width)
    browser.value("document.querySelectorAll('details').forEach(own => own.open = true) ?? 0")
    asked = [event["request"]["url"] for event in browser.seen("Network.requestWillBeSent")]
    found = {
        "requests": [url for url in asked if url != path.as_uri() and not url.startswith("data:")],
        "console": browser.seen(
            "Runtime.consoleAPICalled", "Runtime.exceptionThrown", "Log.entryAdded"
        ),
        "scrolls": browser.value("document.documentElement.scrollWidth") > width,
        "sticks out": browser.value(STICKING_OUT),
    }
    return {name: fault for name, fault in found.items() if fault}


@pytest.mark.parametrize("width", [320, 375, 760, 1280])
def test_the_page_fetches_nothing_fits_and_shows_markup_as_text(width, browser, page):
    assert not faults(browser, page, width)
    for section in ("effects", "over-time", "shares", "who-gains", "method", "reproduce"):
        assert MARKUP in browser.value(f"document.getElementById('{section}').innerText")
    assert browser.value("document.querySelectorAll('img, script, i').length") == 0


def test_each_kind_of_fault_would_be_seen(browser, tmp_path):
    (tmp_path / "bad.html").write_text(f'<main><p style="width: 3000px">{MARKUP}')
    found = faults(browser, tmp_path / "bad.html", 375)
    assert set(found) == {"requests", "console", "scrolls", "sticks out"}
