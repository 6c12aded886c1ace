"""Encodings, workbooks and the other formats that a log is saved in."""

import bz2
import gzip
import json
import lzma
import re
import sys
import uuid
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import jaxstop as js
from tests.app.files.test_log_files import FRAME, HEADER, LINES, TEXT, assert_is_the_clean_log, read

JSON_LINES = FRAME.to_json(orient="records", lines=True, force_ascii=False)
SHORT_NAMES = FRAME.rename(columns={"home region": "home_region"})
FILES = {
    "log.csv.gz": gzip.compress(TEXT.encode()),
    "log.tsv.gz": gzip.compress(FRAME.to_csv(sep="\t", decimal=",").encode("utf-16")),
    "log.csv.bz2": bz2.compress(TEXT.encode()),
    "log.csv.xz": lzma.compress(TEXT.encode()),
    "log.jsonl": JSON_LINES.encode(),
    "windows.jsonl": JSON_LINES.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
    "legacy.jsonl": JSON_LINES.encode("cp1252"),
    "log.jsonl.gz": gzip.compress(JSON_LINES.encode()),
    "log.json": FRAME.to_json(orient="records", indent=2).encode(),
    "joined.csv": (TEXT[: -len("".join(LINES[60:]))] + HEADER + "".join(LINES[60:])).encode(),
}


@pytest.mark.parametrize("name", FILES)
def test_packed_and_json_files(name, tmp_path):
    (tmp_path / name).write_bytes(FILES[name])
    assert_is_the_clean_log(read(tmp_path / name))


def test_a_zipped_file(tmp_path):
    FRAME.to_csv(tmp_path / "log.csv.zip", index=False)
    assert_is_the_clean_log(read(tmp_path / "log.csv.zip"))


def test_json_keeps_text_and_flattens_objects(tmp_path):
    records = [
        {"batch": 1, "arm": "01", "user": {"age": 30}, "reward": True, "tags": [1]},
        {"arm": "1", "batch": "1", "user": {"age": 41.5}, "reward": 0},
        {"batch": 2, "arm": "1", "user": {"age": 20}},
    ]
    (tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, records)))
    log = js.read_log(tmp_path / "log.jsonl", context="user.age", as_is="arm")
    assert (log.arm_names, log.pending_batches) == (("01", "1"), ("2",))
    assert (log.rewards.tolist(), log.contexts[:, 1].tolist()) == ([1, 0], [30, 41.5])


@pytest.mark.parametrize("version", [114, 118])
def test_stata(version, tmp_path):
    frame = SHORT_NAMES.astype({"arm": "category", "member": "category"})
    frame.to_stata(tmp_path / "log.dta", version=version)
    assert_is_the_clean_log(read(tmp_path / "log.dta"))


def test_spss_labels_are_categories_and_their_codes_are_rewards(tmp_path):
    frame = pd.DataFrame({"batch": 1.0, "arm": [1.0, 2.0] * 6, "reward": [1.0, 2, 3] * 4})
    frame = frame.assign(size=[3.0, 3, 1, 1] * 3, age=[*range(20, 31), 99.0])
    labels = {
        "arm": {1: "old", 2: "new"},
        "reward": {1: "poor", 2: "fair", 3: "good"},
        "size": {1: "small", 3: "large"},
        "age": {99: "refused"},
    }
    path = tmp_path / "log.sav"
    pyreadstat.write_sav(frame, path, variable_value_labels=labels, missing_ranges={"age": [99]})
    log = js.read_log(path, context=["size", "age"], drop_missing=True)
    assert (log.arm_names, log.dropped_rows) == (("new", "old"), 1)
    assert log.term_names == ("intercept", "size[large]", "age")
    assert log.rewards.tolist() == frame.reward[:11].tolist()
    assert "1 = poor" in log.notes[0]


def test_spss_is_an_extra(tmp_path, monkeypatch):
    pyreadstat.write_sav(SHORT_NAMES, tmp_path / "log.sav")
    assert_is_the_clean_log(read(tmp_path / "log.sav"))
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(js.InputError, match=re.escape("jaxstop[spss]")):
        read(tmp_path / "log.sav")


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("log.csv.gz", FILES["log.csv.gz"][:200], "cannot unpack"),
        ("log.jsonl", JSON_LINES.replace("\n", "\n{oops\n", 1).encode(), "line 2 of"),
        ("log.jsonl", JSON_LINES.replace("\n", "\n7\n", 1).encode(), "row 2 of"),
        ("log.xlsx", b"PK\x03\x04 and nothing more", "is damaged"),
        ("log.dta", b"<stata_dta><header>", "Stata file"),
        ("log.sav", b"$FL2 and no more", "SPSS file"),
        ("log.csv", TEXT.replace("reward", "gain").encode(), "unknown column 'reward'"),
        ("log.csv", (TEXT + "11,appel,30,sud,no,1,5\n").encode(), "row 134"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_errors_name_the_file_and_the_cause(name, content, cause, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(js.InputError, match=cause) as refusal:
        read(tmp_path / name)
    assert name in str(refusal.value)


@pytest.mark.parametrize(
    ("encoding", "arms"),
    [
        *(("cp1252", arms) for arms in ("contrôle appel", "Größe Köln", "São_João ação", "5€ 10€")),
        ("gbk", "对照组 实验组"),
        ("cp1251", "контроль звонок"),
        ("cp1250", "Łódź Gdańsk"),
        ("utf-16-be", "old new"),
    ],
)
def test_a_legacy_encoding_is_read_or_its_flag_is_named(encoding, arms, tmp_path):
    rows = "".join(f"1,{arm},1\r\n" for arm in arms.split())
    (path := tmp_path / "log.csv").write_bytes(f"batch,arm,reward\r\n{rows}".encode(encoding))
    named = js.read_log(path, encoding=encoding)
    assert (set(named.arm_names), named.notes) == (set(arms.split()), ())
    try:
        log = js.read_log(path)
        said, found = log.notes[0], log.arm_names
    except js.InputError as error:
        said, found = str(error), None
    assert "--encoding" in said
    assert (found == named.arm_names) == (encoding == "cp1252")


def test_typed_columns_of_every_kind_are_read(tmp_path):
    people = [uuid.UUID(int=number // 2) for number in range(len(FRAME))]
    columns = {
        "uuid": pa.array([person.bytes for person in people], pa.uuid()),
        "hash": pa.array([person.bytes for person in people], pa.binary(16)),
        "json": pa.array([f'{{"id": {person.int}}}' for person in people], pa.json_()),
        "arm": pa.array([arm.encode() for arm in FRAME.arm], pa.binary()),
    }
    table = pa.table({**{name: FRAME[name].tolist() for name in FRAME}, **columns})
    pq.write_table(table, path := tmp_path / "log.parquet")
    for name in ("uuid", "hash", "json"):
        log = read(path, unit=name)
        assert_is_the_clean_log(log)
        assert log.units.tolist() == [person.int for person in people]


@pytest.mark.parametrize("index", [range(1001, 1133), [f"u{n}" for n in range(132)]])
def test_a_named_index_is_a_column(index, tmp_path):
    frame = FRAME.set_axis(pd.Index(index, name="user"))
    frame.to_parquet(tmp_path / "log.parquet")
    for source in (frame, tmp_path / "log.parquet"):
        assert read(source, unit="user").roster.labels.to_pylist() == list(map(str, index))


def test_workbooks_as_excel_saves_them(tmp_path):
    frame = FRAME.assign(arm=FRAME.arm + np.where(FRAME.index < 9, "_x000D_", ""))
    frame.to_excel(path := tmp_path / "log.xlsx", index=False)
    assert_is_the_clean_log(read(path))
    strict = rb"http://purl.oclc.org/ooxml/\1"
    rewritten(
        path, rb"http://schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006", strict
    )
    assert_is_the_clean_log(read(path))


def test_an_ods_file(tmp_path):
    def cell(value):
        kind = "string" if isinstance(value, str) else f'float" office:value="{value}'
        content = f"<text:p>{value}</text:p>"
        return f'<table:table-cell office:value-type="{kind}">{content}</table:table-cell>'

    lines = ("".join(map(cell, row)) for row in [list(FRAME), *FRAME.to_numpy().tolist()])
    rows = "".join(f"<table:table-row>{line}</table:table-row>" for line in lines)
    with zipfile.ZipFile(path := tmp_path / "log.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="Data">{rows}</table:table>')
    assert_is_the_clean_log(read(path))


def workbook(*titles):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title in titles:
        book.create_sheet(title)
    for row in [list(FRAME), *FRAME.to_numpy().tolist()]:
        book["Data"].append(row)
    return book


def rewritten(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, re.sub(old, new, content))
    return path


def test_merged_cells_count_for_each_of_their_rows(tmp_path):
    book = workbook("Data")
    for top in range(2, 134, 12):
        book["Data"].merge_cells(f"A{top}:A{top + 11}")
    book.save(tmp_path / "log.xlsx")
    log = read(tmp_path / "log.xlsx")
    assert_is_the_clean_log(log)


def test_formulas_without_a_stored_value_are_not_taken_for_pending(tmp_path):
    book, path = workbook("Data"), tmp_path / "log.xlsx"
    book["Data"]["F133"] = "=1+1"
    for stored in (b"<v/>", b"<v>0</v>"):  # Some programs store 0 until a spreadsheet computes.
        book.save(path)
        with pytest.raises(js.InputError, match=r"'reward' .* no stored value \(row 133\)"):
            read(rewritten(path, rb"<v ?/>|<v></v>", stored))
    assert read(rewritten(path, rb"</f><v>0</v>", b"</f><v>2</v>")).rewards[-1] == 2
    empty_text = rb'<c r="F133" t="str"><f>""</f><v></v></c>'
    assert read(rewritten(path, rb'<c r="F133".*?</c>', empty_text)).pending_rows == 1


def test_a_cell_with_an_error_is_not_taken_for_a_blank(tmp_path):
    book, path = workbook("Data"), tmp_path / "log.xlsx"
    book["Data"]["F133"], book["Data"]["G1"], book["Data"]["G2"] = "#N/A", "unread", "#REF!"
    book.save(path)
    assert read(path).pending_rows == 1
    book["Data"]["G1"] = "Probability call"
    book.save(path)
    with pytest.raises(js.InputError, match=r"'Probability call' .* has an error.*\(row 2\)"):
        read(path)
    book["Data"]["F4"], book["Data"]["G1"] = "#DIV/0!", "unread"
    book.save(path)
    for file in (path, Path(__file__).with_name("errors.xls")):
        with pytest.raises(js.InputError, match=r"'reward' .* has an error.*\(row 4\)"):
            js.read_log(file, missing_as=0)


def test_the_sheet_with_the_data_is_found(tmp_path):
    book, path = workbook("Template", "Codebook", "Lookups", "Data"), tmp_path / "log.xlsx"
    book["Template"].append(list(FRAME))
    for name in FRAME:
        book["Codebook"].append([name, "what it means"])
    for row in range(50):
        book["Lookups"].append([row, "#N/A", "#N/A", "#DIV/0!", "#REF!", 3])
    book.save(path)
    assert_is_the_clean_log(read(path))
    assert not read(path).notes

    more = book.create_sheet("More")
    for row in FRAME[:5].to_numpy().tolist():
        more.append(row)
    book.save(path)
    with pytest.raises(js.InputError, match=r"'Data', 'More' .* part of it.*--sheet"):
        read(path)

    book["Template"].append(FRAME.iloc[0].tolist())
    book.save(path)
    with pytest.raises(js.InputError, match=r"'Template', 'Data'"):
        read(path)
    assert_is_the_clean_log(read(path, sheet="Data"))


QUESTIONS = 'Wave,Message shown,Age,Region,A member?,"How likely, from 1 to 7?"\n'
IDENTIFIERS = ",".join(['"{""ImportId"":""QID4""}"'] * 6) + "\n"


@pytest.mark.parametrize("labels", [QUESTIONS, ",,years,,,-\n"])
def test_another_row_of_labels_is_refused_by_its_number(labels, tmp_path):
    (tmp_path / "log.csv").write_text(HEADER + labels + "".join(LINES), encoding="utf-8")
    with pytest.raises(js.InputError, match=r"\(row 2\)"):
        read(tmp_path / "log.csv")


def test_a_survey_s_labels_are_skipped_with_a_note(tmp_path):
    text = HEADER + QUESTIONS + IDENTIFIERS + "".join(LINES)
    (tmp_path / "log.csv").write_text(text, encoding="utf-8")
    frame = pd.read_csv(tmp_path / "log.csv", dtype=str)
    frame.to_excel(tmp_path / "log.xlsx", index=False)
    for source in (tmp_path / "log.csv", tmp_path / "log.xlsx", frame):
        log = read(source)
        assert_is_the_clean_log(log)
        assert re.match(r"skipped rows? \d", log.notes[0])


def test_a_row_of_totals_is_skipped_or_named(tmp_path):
    (tmp_path / "log.csv").write_text(TEXT + "Total,,,,,12.5\n", encoding="utf-8")
    log = read(tmp_path / "log.csv")
    assert_is_the_clean_log(log)
    assert log.notes == ("skipped row 134, holding 'Total' and no arm.",)
    (tmp_path / "log.csv").write_text(TEXT + "Total,both,,,,12.5\n", encoding="utf-8")
    with pytest.raises(js.InputError, match=r"'Total' \(row 134\) is unlike"):
        read(tmp_path / "log.csv")


def test_a_first_unit_with_a_mistyped_reward_is_no_row_of_labels(tmp_path):
    text = HEADER + "1,appel,30,sud,no,lost\n" + "".join(LINES)
    (tmp_path / "log.csv").write_text(text, encoding="utf-8")
    with pytest.raises(js.InputError, match=r"'lost' \(row 2\)"):
        read(tmp_path / "log.csv")


def test_a_survey_s_labels_are_no_units(tmp_path):
    text = HEADER + QUESTIONS + IDENTIFIERS + "".join(LINES)
    (tmp_path / "units.csv").write_text(text, encoding="utf-8")
    experiment = js.Experiment(js.Design(js.UniformPolicy(), js.Fixed(), 9, 9), arms=["a", "b"])
    with pytest.warns(UserWarning, match="skipped rows 2, 3"):
        assert len(experiment.assign(tmp_path / "units.csv")) == 132
