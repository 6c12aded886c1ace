"""Logs as people save them."""

import csv
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxstop as js
from jaxstop.app.files import table, text
from tests.helpers import FIELD_CONTEXTS, field_frame, write_design

FRAME = field_frame()
TEXT = FRAME.to_csv(index=False, lineterminator="\n")
EUROPEAN = FRAME.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n")
HEADER, *LINES = TEXT.splitlines(keepends=True)


def read(source, **options):
    return js.read_log(source, **{"context": FIELD_CONTEXTS} | options)


def assert_is_the_clean_log(log):
    terms = ("intercept", "age", "home region[nord]", "home region[sud]", "member")
    assert (log.term_names, log.arm_names) == (terms, ("appel", "contrôle"))
    region = FRAME["home region"]
    columns = [FRAME.batch - 1, FRAME.arm == "contrôle", FRAME.reward, FRAME.age]
    columns += [region == "nord", region == "sud", FRAME.member == "yes"]
    found = np.column_stack([log.batches, log.arms, log.rewards, log.contexts[:, 1:]])
    assert sorted(found.tolist()) == sorted(np.column_stack(columns).astype(float).tolist())


FORMS = {
    "plain": TEXT.encode(),
    "tabs": FRAME.to_csv(index=False, sep="\t").encode(),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 with tabs": FRAME.to_csv(index=False, sep="\t").encode("utf-16"),
    "cp1252 under a padded title": ("Pilote d'été,,,,,\n" + TEXT).encode("cp1252"),
    "a title with another separator": ("Report; spring; 2026\n" + TEXT).encode(),
    "mixed line ends": TEXT.replace("\n", "\r\n", 50).encode(),
    "a space before a late quote": (
        TEXT[:-2000] + TEXT[-2000:].replace(",appel", ', "appel"')
    ).encode(),
    "long and multi-line text": FRAME.assign(note=["a\n\nb", "x" * 200_000] * 66).to_csv().encode(),
    "legacy code page": TEXT.encode("cp1252"),
    "semicolons and decimal commas": EUROPEAN.encode("cp1252"),
    "separator line": ("sep=;\r\n" + EUROPEAN).encode(),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=",").encode(),
    "header case and spaces": (HEADER.upper().replace(",", " , ") + "".join(LINES)).encode(),
    "title": ("Pilot, spring\n\nExported by the field office\n" + TEXT).encode(),
    "empty rows": (HEADER + "\n,,,,,\n".join(LINES) + "\n\n").encode(),
    "reversed rows": (HEADER + "".join(reversed(LINES))).encode(),
    "old Mac line ends": TEXT.replace("\n", "\r").encode(),
    "everything quoted": FRAME.to_csv(index=False, quoting=csv.QUOTE_ALL).encode(),
    "a line break in the header": FRAME.assign(**{"a long\nnote": "x"}).to_csv().encode(),
    "an open quotation mark in a title": ('"Spring test\n' + TEXT).encode(),
    "short rows": (HEADER[:-1] + ",note\n" + "   \n".join(LINES)).encode(),
    "index column": FRAME.to_csv().encode(),
}


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("form", FORMS)
def test_text_forms(form, tmp_path):
    (tmp_path / "log.csv").write_bytes(FORMS[form])
    assert_is_the_clean_log(read(tmp_path / "log.csv"))


def test_workbooks_parquet_and_frames(tmp_path):
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        pd.DataFrame({"notes": ["See the next sheet"]}).to_excel(book, sheet_name="About")
        FRAME.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        book.sheets["Data"]["A1"] = "Pilot"
    FRAME.to_parquet(tmp_path / "log.parquet")
    typed = FRAME.astype({"arm": "category", "batch": "Int8"}).assign(member=FRAME.member == "yes")
    for source in (tmp_path / "log.xlsx", tmp_path / "log.parquet", FRAME, typed):
        assert_is_the_clean_log(read(source))


DAYS = pd.date_range("2023-12-04", periods=11, freq="9D")


@pytest.mark.parametrize(
    "labels",
    [
        [f"wave {number}" for number in range(1, 12)],
        [f"Q{number % 4 + 1} {2020 + number // 4}" for number in range(11)],
        list(np.arange(-2, 9) * 25.0),
        list(DAYS),
        *(list(DAYS.strftime(form)) for form in ("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d %b %Y")),
        list(DAYS.strftime("%B %d, %Y")),
    ],
    ids=lambda labels: str(labels[0]),
)
def test_batches_are_ordered_by_what_they_mean(labels):
    assert_is_the_clean_log(read(FRAME.assign(batch=[labels[n - 1] for n in FRAME.batch])[::-1]))


def test_a_decimal_comma_in_one_column_settles_the_others(tmp_path):
    (tmp_path / "log.tsv").write_text("batch\tarm\tx\treward\n1\ta\t0,5\t980\n1\tb\t2\t1.234\n")
    assert js.read_log(tmp_path / "log.tsv", context="x").rewards.tolist() == [980, 1234]


@pytest.mark.parametrize("separator", ["\t", ";", ","])
@pytest.mark.parametrize("values", [(880, 1100, 2450), (0, 45, 1200)])
def test_dots_that_may_be_thousands_are_refused(separator, values, tmp_path):
    rewards = np.resize(values, len(FRAME))
    spelled = [f"{value:,}".replace(",", ".") for value in rewards]
    FRAME.assign(reward=spelled).to_csv(path := tmp_path / "log.csv", sep=separator, index=False)
    with pytest.raises(js.InputError, match="--decimal"):
        js.read_log(path)
    assert js.read_log(path, decimal=",").rewards.tolist() == rewards.tolist()
    assert js.read_log(path, decimal=".").rewards.tolist() == list(map(float, spelled))


def test_three_decimals_are_ordinary(tmp_path):
    frame = FRAME.assign(reward=FRAME.reward + 10)
    frame.to_csv(tmp_path / "log.csv", float_format="%.3f", index=False)
    np.testing.assert_allclose(js.read_log(tmp_path / "log.csv").rewards, frame.reward, atol=6e-4)


@pytest.mark.parametrize("text", ["x" * 32_768, "a\uffff"], ids=["long", "no character"])
def test_text_that_a_workbook_would_damage_is_refused(text, command, tmp_path):
    pd.DataFrame({"note": [text]}).to_parquet(units := tmp_path / "units.parquet")
    call = ["assign", units, "--design", write_design(tmp_path), "--out", tmp_path / "a.xlsx"]
    assert "write CSV or Parquet" in command(*call, status=2)


def test_valid_utf_8_is_never_taken_for_cp1252(tmp_path):
    rows = "".join(f"0,{arm},{n % 2},{n}€\n" for n, arm in enumerate(["contrôle", "b", "contrôle"]))
    (tmp_path / "log.csv").write_text("batch,arm,reward,x\n" + rows, "utf-8")
    log = js.read_log(tmp_path / "log.csv")
    assert (log.arm_names, log.notes) == (("b", "contrôle"), ())


def test_day_and_month_that_cannot_be_told_apart():
    frame = FRAME.assign(batch=np.where(FRAME.batch < 6, "1/2/2024", "2/1/2024"))
    with pytest.raises(js.InputError, match="--date-order"):
        read(frame)
    assert read(frame, date_order="dmy").batch_names == ("2/1/2024", "1/2/2024")
    assert read(frame, date_order="mdy").batch_names == ("1/2/2024", "2/1/2024")


NAMES = st.text("abcXY $[]=+é", min_size=1, max_size=5).map(str.strip).filter(bool)


@given(st.integers(0, 2**31), st.lists(NAMES, min_size=2, max_size=2, unique=True))
def test_row_order_and_arm_names_change_nothing(seed, names):
    renamed = FRAME.replace({"arm": dict(zip(("appel", "contrôle"), names, strict=True))})
    log = read(renamed.sample(frac=1, random_state=seed), standardise=True)
    for method in ("wald", "anytime"):
        expected = js.infer(read(FRAME, standardise=True), method).to_frame()
        found = js.infer(log, method, baseline=names[0]).to_frame()
        pd.testing.assert_frame_equal(found.iloc[:, 2:], expected.iloc[:, 2:], rtol=1e-8)


def with_cells(column, rows, value):
    frame = FRAME.astype({column: object})
    frame.loc[rows, column] = value
    return frame


@pytest.mark.parametrize("column", ["batch", "arm", "age", "home region"])
def test_missing_values_are_named_or_dropped_and_counted(column, tmp_path):
    with_cells(column, [3, 8], None).to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(js.InputError, match=rf"'{column}' has 2 missing \(rows 5, 10\)"):
        read(tmp_path / "log.csv")
    log = read(tmp_path / "log.csv", drop_missing=True)
    assert (log.rows, log.dropped_rows) == (130, 2)


def test_outcomes_not_yet_in_are_pending():
    frame = with_cells("reward", FRAME.batch == 11, None)
    frame.loc[131, "home region"] = "ouest"
    log = read(frame)
    assert len(log.term_names) == 5
    assert (log.rows, log.pending_rows, log.pending_batches) == (120, 12, ("11",))
    log = read(with_cells("reward", [130, 131], None))
    assert (log.rows, log.pending_rows, log.pending_batches) == (120, 2, ("11",))


def test_a_new_level_is_named():
    frame = with_cells("home region", [125], "ouest")
    assert "'home region', 'ouest' is missing from some arm" in read(frame).notes[0]
    with pytest.raises(js.InputError, match="'ouest', never seen before"):
        read(frame, levels={"home region": ["sud", "nord", "côte"]})


def test_standardising_does_not_change_as_the_log_grows():
    whole, early = read(FRAME, standardise=True), read(FRAME[:48], standardise=True)
    assert (whole.contexts[:48] == early.contexts).all()
    assert (early.contexts[:36, 1].mean(), early.contexts[:36, 1].std()) == pytest.approx((0, 1))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("size = 1\nbeta = [0, 1]\n", "unknown column 'arm'"),
        (TEXT.replace("reward", "rewards"), "Did you mean 'rewards'?"),
        (TEXT + "11,appel,30,sud,no,1,5\n", "row 134 has more values"),
        (HEADER + '1,"appel,30,sud,no,1\n' + "".join(LINES), "quotation mark"),
        (TEXT + "11,appel,30,sud,no,lost\n", "has 'lost' (row 134)"),
        (TEXT + '11,appel,30,sud,no,"10"5\n', "in line 134, a quotation mark"),
        (TEXT + '11,appel,30,sud,no,"10', "in line 134, a quotation mark"),
        (TEXT + "11,appel,inf,sud,no,1\n", "must hold finite numbers"),
        (TEXT + "pilot,appel,30,sud,no,1\n", "no clear order"),
        (with_cells("age", FRAME.index, [f"u{n}" for n in FRAME.index]).to_csv(), "Is it an ID?"),
        (FRAME.assign(arm=FRAME.index).to_csv(), "132 different arms; the limit is 100"),
        (HEADER[:-1] + ",note\n" + LINES[0][:-1] + ',"open\n' + "".join(LINES), "quotation mark"),
        (HEADER + "\n\n" + "".join(LINES) + "11,appel,30,sud,no,lost\n", "'lost' (row 136)"),
    ],
    ids=lambda value: value[:25],
)
def test_a_bad_file_is_refused_with_the_cause(content, message, tmp_path):
    (tmp_path / "log.csv").write_text(content, encoding="utf-8")
    with pytest.raises(js.InputError, match=re.escape(message)):
        read(tmp_path / "log.csv")


def test_a_stray_byte_does_not_garble_the_labels(tmp_path):
    (tmp_path / "log.csv").write_bytes(TEXT.encode() + b"11,appel\xe9,30,sud,no,1\n")
    with pytest.raises(js.InputError, match="--encoding"):
        read(tmp_path / "log.csv")


@pytest.mark.parametrize("spelling", ["APPEL", "appel.", "ａｐｐｅｌ"])
def test_labels_that_look_alike_are_refused(spelling):
    with pytest.raises(js.InputError, match=r"look alike.*--as-is arm"):
        read(with_cells("arm", [1], spelling))
    assert len(read(with_cells("arm", [1], spelling), as_is="arm").arm_names) == 3


def test_a_fit_that_needs_more_than_the_memory_is_refused_at_once(monkeypatch):
    log = read(FRAME)
    monkeypatch.setattr("jaxstop.base.machine.memory_bytes", lambda: 5000)
    with pytest.raises(js.InputError, match=r"10 coefficients need.*fewer contexts"):
        js.analyze(log, contrasts=js.Contrast("appel", "contrôle", term="age"))


def test_limits_on_size(tmp_path, monkeypatch):
    (tmp_path / "log.csv").write_bytes(TEXT.encode())
    monkeypatch.setattr(table, "MAX_ROWS", 100)
    with pytest.raises(js.InputError, match="132 rows; the limit is 100"):
        read(tmp_path / "log.csv")
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 100)
    with pytest.raises(js.InputError, match="GB; the limit"):
        read(tmp_path / "log.csv")


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "parquet"])
def test_labels_that_look_like_formulas_stay_text(suffix, command, tmp_path):
    labels, path = ["=1+1", "+44", "-cut", "@home", "'=quoted"], tmp_path / f"log.{suffix}"
    pd.DataFrame({"spend": -1.5, "name": labels}).to_parquet(units := tmp_path / "units.parquet")
    command("assign", units, "--design", write_design(tmp_path), "--out", path)
    log = js.read_log(path, arm="name", reward="spend")
    assert [log.arm_names[arm] for arm in log.arms] == labels
    assert (log.rewards == -1.5).all()
    if suffix == "xlsx":
        assert {cell.data_type for cell in openpyxl.load_workbook(path).active["B"]} == {"s"}
    elif suffix != "parquet":
        assert not re.search(r"[,\t][=+@]|[,\t]-c", path.read_text())
