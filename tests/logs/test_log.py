import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxstop as js
from tests.helpers import field_frame


def test_a_notice_names_an_argument_to_python_and_a_flag_to_the_command(command, tmp_path):
    frame = field_frame()
    frame.loc[131, "reward"] = None
    frame.to_csv(tmp_path / "log.csv", index=False)
    (in_python,) = js.analyze(js.read_log(frame)).notices
    (printed,) = command("analyze", tmp_path / "log.csv", "--json")["notices"]
    assert in_python.endswith("give drop_missing=True.")
    message = in_python.replace("drop_missing=True", "--drop-missing")
    message = message.replace("missing_as=", "--missing-as")
    assert printed == {"code": "batches_pending", "severity": "info", "message": message}


def test_the_digest_goes_by_the_units_and_not_by_their_order(command, tmp_path):
    def digest(frame, context=("age", "member"), **options):
        return js.read_log(frame, context=context, standardise=True, **options).digest

    frame = field_frame()
    assert digest(frame.sample(frac=1, random_state=0), ["member", "age"]) == digest(frame)
    changes = [{name: np.roll(frame[name], 1)} for name in ("arm", "reward", "age", "member")]
    others = [frame, frame[1:], *(frame.assign(**change) for change in changes)]
    assert len(set(map(digest, others))) == 6
    units = frame.assign(reward=frame.reward > 0)
    totals = units.groupby(["batch", "arm"]).reward.agg(n="size", reward="sum").reset_index()
    assert digest(totals, (), count="n") == digest(units, ())
    units.to_csv(tmp_path / "log.csv", index=False)
    command("analyze", tmp_path / "log.csv", "--out", tmp_path / "out", "--json")
    policy = json.loads((tmp_path / "out/policy.json").read_text("utf-8"))
    assert policy["learned_from"] == digest(units, ())


def arrow_with(frame, convert):
    """In two chunks, whose dictionaries differ."""
    halves = [frame[:2], frame[2:]]
    columns = {
        name: pa.chunked_array([convert(pa.array(half[name].tolist())) for half in halves])
        if name in TEXTS
        else frame[name].to_numpy()
        for name in frame
    }
    return pa.table(columns)


def dictionary_of(kind, indices=None):
    def convert(text):
        coded = text.dictionary_encode()
        places = coded.indices.cast(indices or pa.int32())
        return pa.DictionaryArray.from_arrays(places, coded.dictionary.cast(kind))

    return convert


def polars_with(frame, kind):
    return pl.from_pandas(frame).with_columns(pl.col(name).cast(kind(name)) for name in TEXTS)


TEXTS = ["arm", "home region"]
FRAMES = {
    "categorical": lambda f: polars_with(f, lambda _: pl.Categorical),
    "enum": lambda f: polars_with(f, lambda name: pl.Enum([*f[name].dropna().unique(), "unused"])),
    "lazy": lambda f: polars_with(f, lambda _: pl.Categorical).lazy(),
    "views": lambda f: arrow_with(f, lambda text: text.cast(pa.string_view())),
    "dictionary of views": lambda f: arrow_with(f, dictionary_of(pa.string_view(), pa.uint8())),
    "dictionary of long text": lambda f: arrow_with(f, dictionary_of(pa.large_string())),
    "runs": lambda f: arrow_with(f, pa.compute.run_end_encode),
    "record batch": lambda f: pa.RecordBatch.from_pandas(f),
    "stream": lambda f: pa.table(f).to_reader(),
    "pandas on arrow": lambda f: arrow_with(f, dictionary_of(pa.string())).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_every_kind_of_frame_gives_the_log_and_the_units_that_pandas_gives(kind):
    frame = field_frame()
    frame.loc[5, "home region"] = None
    frame = frame.astype(dict.fromkeys(TEXTS, object)).replace({np.nan: None})
    options = {"context": ["age", "home region"], "drop_missing": True}
    log, expected = js.read_log(FRAMES[kind](frame), **options), js.read_log(frame, **options)
    assert (log.arm_names, log.term_names) == (expected.arm_names, expected.term_names)
    assert log.dropped_rows == 1
    np.testing.assert_array_equal(log.arms, expected.arms)
    np.testing.assert_array_equal(log.contexts, expected.contexts)
    experiment = js.Experiment(js.Design(js.Thompson(), js.Fixed(20), 12, 20), log)
    np.testing.assert_array_equal(
        experiment.probabilities(FRAMES[kind](frame[6:])), experiment.probabilities(frame[6:])
    )
