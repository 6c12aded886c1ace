"""The order of batch labels, and times grouped into periods."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxstop as js


def read(batches, **options):
    return js.read_log(pd.DataFrame({"batch": batches, "arm": "a", "reward": 1}), **options)


ORDERED = """
2024-03-04T09:00+09:00|2024-03-04T08:00+00:00|2024-03-04T07:00-08:00
20240304 09:30|20240304 10:15|20240305 08:00
week of 26 Feb|week of 4 March
Mon, Mar 4, 2024|Tue, Mar 12, 2024|Mon, Apr 1, 2024
28-Dec-23|05-Jan-24
2024-Jan-31|2024-Feb-01
Jan|Feb|March
Nov 2023|Jan 2024
Jan-29|Feb-05|Feb-12
2023-W52|2024-W01
week 52 2023|week 1 2024
W1|W2|W10
2023.9|2023.10
2023.9|2023.10|2023.11|2024.1
2023-9|2023-10|2024-1
2024年12月|2025年1月
2023,9|2023,10
10101|10102|10201
8:00|20:00
101|102|301
010|020|310
128|256|512|1024
2311|2312|2401
1001|1002|1101
500|1000|1500
11.2023|12.2023|01.2024
12/2023|1/2024
24-6|1-7
28-12-23|05-01-24
24062024|01072024
20231224|20240103
231228|240105
202311|202312|202401
24_06_2024|02_07_2024
24 06 2024|02 07 2024
Mon 24/06/2024|Tue 02/07/2024
2024-06-24 09:00|2024-06-24 14:00
2024-06-24T09:00:00+02:00|2024-06-24T08:00:00Z|2024-06-24T05:00:00-04:00
6/24/2024 11:00 AM|6/24/2024 1:00 PM
day -2|day -1|day 1
001|002|010
0001|0002|0010
100001|100002|100010
2023.9|2023.11
105|310|507|911
wave 1|wave 2|wave 10
Q4 2023|Q1 2024
4-Mar|11-Mar|1-Apr
""".strip().splitlines()

UNCLEAR = """
5123|5223|0124
51|52|1|2
281223|050124
281223|150124
281223|50124
1223|0124
2812|0501
91223|50124
23:00|00:00|01:00
11.4|1.5|12.5
day 2 wave 1|day 1 wave 2
1.9|1.11|1.12
24.6|1.7
28.12|4.1
06/12|06/01
52.23|01.24
01.02|02.01
45-2|46-1
4-8/3|1-5/4
Jan-23|Feb-23|Jan-24
Dec 28|Jan 4
Nov|Dec|Jan
25-31 Dec|1-7 Jan
Jun FY24|Mar FY25
W51|W52|W1
Q3|Q4|Q1
month 12|month 1
round 2 wave 1|round 1 wave 2
24/6/2024 am|24/6/2024 noon
pilot|wave 1
Fall 2023|Spring 2024
M|T|W|F
March 4-8|March 11-15|April 1-5
23-29 Dec 2024|30 Dec - 5 Jan 2025|6-12 Jan 2025
22/01-28/01|05/02-11/02
Q4 FY24|Q1 FY25
4Q23|1Q24
KW52/23|KW01/24
day 2 week 1|day 1 week 2
wave 1 round 1|wave 1 round 2|wave 2 round 2
day 1 run 2|day 2 run 1
days 1-7|days 8-14
2024-06-24 shift 1|2024-06-24 shift 2|2024-07-01 shift 1
1.1|1.2|1.10|2.1
A|B|C
""".strip().splitlines()


@pytest.mark.parametrize("labels", ORDERED)
def test_labels_with_one_reading_are_ordered(labels):
    labels = labels.split("|")
    assert read(labels[::-1]).batch_names == tuple(labels)


@pytest.mark.parametrize("labels", UNCLEAR)
def test_other_labels_need_their_order_given(labels):
    labels = labels.split("|")
    with pytest.raises(js.InputError, match="--batch-order") as refusal:
        read(labels[::-1])
    assert repr(labels[0]) in str(refusal.value)
    assert read(labels[::-1], batch_order=[*labels, "later"]).batch_names == tuple(labels)


FORMS = [
    *("%d%m%y", "%m%d%y", "%y%m%d", "%d%m%Y", "%d/%m/%y", "%m-%d-%y", "%y-%m-%d", "%d.%m.%Y"),
    *("%d %b", "%B %d", "%b-%d", "%d/%m", "%m/%d", "%d.%m", "%d %b %y", "%b %d '%y", "%Y%m%d"),
    *("%b-%y", "%m/%y", "%m%Y", "%Y.%m", "%y-%b", "W%W '%y", "day %d month %m %Y"),
]


@given(
    st.dates(datetime.date(2019, 1, 1), datetime.date(2029, 1, 1)),
    st.sampled_from([1, 7, 14, 31]),
    st.integers(2, 6),
    st.sampled_from(FORMS),
)
def test_dates_are_never_put_in_a_wrong_order(start, step, count, form):
    days = [start + datetime.timedelta(step * number) for number in range(count)]
    labels = list(dict.fromkeys(day.strftime(form) for day in days))
    try:
        found = read(labels[::-1]).batch_names
    except js.InputError as error:
        found = None if "--batch-order" in str(error) else error
    assert found in (None, tuple(labels))


def test_the_date_order_settles_packed_dates():
    assert read(["050124", "281223"], date_order="dmy").batch_names == ("281223", "050124")
    assert read([1307, 607, 2906], date_order="dmy").batch_names == ("2906", "607", "1307")


def test_a_given_order_must_be_whole():
    with pytest.raises(js.InputError, match=r"lacks 'main' \(row 2\)"):
        read(["pilot", "main"], batch_order=["pilot"])
    with pytest.raises(js.InputError, match="different labels"):
        read(["pilot", "main"], batch_order=["pilot", "main", "pilot"])


def test_an_ordered_category_gives_the_order(tmp_path):
    order = ["wave 9", "pilot", "unused", "wave 1"]
    batches = pd.Categorical(["wave 1", "pilot", "wave 9"], order, ordered=True)
    frame = pd.DataFrame({"batch": batches, "arm": "a", "reward": 1})
    frame.to_parquet(tmp_path / "log.parquet", row_group_size=2)
    frame.to_stata(tmp_path / "log.dta", write_index=False)
    for source in (frame, tmp_path / "log.parquet", tmp_path / "log.dta"):
        assert js.read_log(source).batch_names == ("wave 9", "pilot", "wave 1")


@pytest.mark.parametrize("frequency", ["M", "W", "Q", "D"])
def test_pandas_periods_are_batches(frequency, tmp_path):
    periods = pd.period_range("2024-12-25", periods=3, freq=frequency)
    frame = pd.DataFrame({"batch": periods[::-1], "arm": "a", "reward": 1})
    frame.to_parquet(tmp_path / "log.parquet")
    for source in (frame, tmp_path / "log.parquet"):
        assert js.read_log(source).batch_names == tuple(map(str, periods))


SECONDS = np.sort(np.random.default_rng(0).integers(0, 20 * 86400, 200))
TIMES = pd.Timestamp("2024-12-20") + pd.to_timedelta(SECONDS, "s")
UNIX = SECONDS + 1734652800
SPELLINGS = {
    "day and hour": TIMES.strftime("%Y%m%d%H"),
    "day and hour as a number": TIMES.strftime("%Y%m%d%H").astype(int),
    "packed day and clock": TIMES.strftime("%Y%m%d %H:%M"),
    "typed": TIMES,
    "with a zone": TIMES.tz_localize("Asia/Kolkata"),
    "ISO": TIMES.strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
    "with an offset": TIMES.strftime("%Y-%m-%d %H:%M:%S-05:00"),
    "American": TIMES.strftime("%m/%d/%Y %I:%M %p"),
    "European": TIMES.strftime("%d.%m.%y %H:%M"),
    "named": TIMES.strftime("%a, %d %b %Y %H:%M:%S GMT"),
    "packed": TIMES.strftime("%Y%m%d%H%M%S"),
    "Unix": UNIX,
    "Unix milliseconds as text": (UNIX * 1000).astype(str),
    "spreadsheet days": UNIX / 86400 + 25569,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_times_are_grouped_as_pandas_groups_them(spelling):
    for period, frequency in {"hour": "h", "day": "D", "week": "W", "month": "M"}.items():
        log = read(SPELLINGS[spelling], period=period)
        assert log.batches.tolist() == TIMES.to_period(frequency).factorize()[0].tolist()
        assert not log.notes
    assert log.batch_names == ("2024-12", "2025-01")


def test_a_log_without_times_has_no_periods():
    assert read(TIMES[:0], period="day").batch_names == ()


def test_a_period_needs_clear_dates():
    with pytest.raises(js.InputError, match=r"'soon' \(row 2\)"):
        read(["2024-06-30 10:00", "soon"], period="day")
    with pytest.raises(js.InputError, match="--date-order"):
        read(["1/2/2024 10:00", "2/1/2024 11:00"], period="day")


@pytest.mark.parametrize(
    ("labels", "following"),
    [
        (["wave 08", "wave 09"], "wave 10"),
        (["7", "1", "2"], "8"),
        *(([date], "2") for date in ("Jan 5", "202412", "281223")),
    ],
)
def test_the_next_label(labels, following):
    log = read(labels, arms=["a", "b"])
    experiment = js.Experiment(js.Design(js.UniformPolicy(), js.Fixed(), 9, 9), log)
    assert experiment.observe([[1.0]], ["a"], [0]).log.batch_names[-1] == following


def test_packed_times_are_not_taken_for_unix_times():
    with pytest.raises(js.InputError, match="--period needs dates"):
        read(TIMES.strftime("%y%m%d%H%M"), period="day")


def test_a_column_name_tells_that_numbers_may_start_again():
    frame = pd.DataFrame({"batch": [11, 12, 1, 2], "arm": "a", "reward": 1})
    assert js.read_log(frame).batch_names == ("1", "2", "11", "12")
    with pytest.raises(js.InputError, match=r"new year.*--batch-order"):
        js.read_log(frame.rename(columns={"batch": "Month no"}), batch="Month no")
