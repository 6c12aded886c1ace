"""The order of batch labels, and times grouped into periods."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxstop as js
from jaxstop.files.batch_order import batch_ranks, next_label


def read(batches, **options):
    return js.read_log(pd.DataFrame({"batch": batches, "arm": "a", "reward": 1}), **options)


ORDERED = """
2024-03-04T09:00+09:00|2024-03-04T08:00+00:00|2024-03-04T07:00-08:00
20240304 09:30|20240304 10:15|20240305 08:00
March 4-8|March 11-15|April 1-5
Mar 4–8|Mar 25–29|Mar 30–Apr 3|Apr 8–12
March 4th to 8th|March 11th to 15th|April 1st to 5th
1-7 Jan|8-14 Jan|5-11 Feb
22-28 Jan|29 Jan - 4 Feb|5-11 Feb
Dec 23-29, 2024|Dec 30 - Jan 5, 2025|Jan 6-12, 2025
23-29 Dec 2024|30 Dec - 5 Jan 2025|6-12 Jan 2025
Dec 30, 2024 - Jan 5, 2025|Jan 6, 2025 - Jan 12, 2025
week of 26 Feb|week of 4 March
w/c 30th December 24|w/c 6th January 25
Mon, Mar 4, 2024|Tue, Mar 12, 2024|Mon, Apr 1, 2024
wave 1 March 25|wave 2 April 01
28-Dec-23|05-Jan-24
2024-Jan-31|2024-Feb-01
Oct-Dec 2024|Jan-Mar 2025
2024-01-29 to 2024-02-04|2024-02-05 to 2024-02-11
22/01-28/01|05/02-11/02
Jan|Feb|March
Nov 2023|Jan 2024
Dec-24|Jan-25
Nov 24|Dec 24|Jan 25|Feb 25
Dec '24|Jan '25
Jan-24|Apr-24|Jul-24|Oct-24|Jan-25|Apr-25
Jan-29|Feb-05|Feb-12
11/24|12/24|01/25
Q4 FY24|Q1 FY25
FY24 Q4|FY25 Q1
FY24Q4|FY25Q1
Q4 FY23/24|Q1 FY24/25
Q3 23|Q4 23|Q1 24
Q4-23|Q1-24
4Q23|1Q24
23Q4|24Q1
H2 23|H1 24
P12 FY24|P1 FY25
W52 '23|W1 '24
wk 52 ’23|wk 1 ’24
KW52/23|KW01/24
23W52|24W01
2023-W52|2024-W01
week 52 2023|week 1 2024
52.2023|1.2024
W1|W2|W10
week 1|week 4|week 12|week 26|week 52
2023.9|2023.10
2023.9|2023.10|2023.11|2024.1
2023.25|2023.5|2023.75
2023-9|2023-10|2024-1
2024年12月|2025年1月
2024年1月9日|2024年2月1日
day 2 week 1|day 1 week 2
week 1 day 2|week 2 day 1
D2W1|D1W2
2nd day, 1st week|1st day, 2nd week
week 4 month 1|week 1 month 2
month 12 year 1|month 1 year 2
wave 1 round 1|wave 1 round 2|wave 2 round 2
phase 1 week 2|phase 2 week 1
wave 1 day 2|wave 2 day 1
sprint_1_week_2|sprint_2_week_1
phase-1-test-2|phase-2-test-1
S1W2|S2W1
day 1 run 2|day 2 run 1
Woche 1 Tag 2|Woche 2 Tag 1
jour 2 semaine 1|jour 1 semaine 2
2023,9|2023,10
20239|202310|20241
10101|10102|10201
8:00|20:00
101|102|301
010|020|310
128|256|512|1024
2311|2312|2401
1001|1002|1101
500|1000|1500
1.1|1.2|3.1
run 1 batch 2|run 2 batch 1
days 1-7|days 8-14
0.05|0.1|0.15
10.06|24.06|01.07|15.07
11.2023|12.2023|01.2024
12/2023|1/2024
122023|012024
wave 24/6|wave 1/7
24-6|1-7
28-12-23|05-01-24
24062024|01072024
20231224|20240103
231228|240105
202311|202312|202401
24_06_2024|02_07_2024
24 06 2024|02 07 2024
Mon 24/06/2024|Tue 02/07/2024
wave 1 (24/06/2024)|wave 2 (02/07/2024)
2024-06-24 shift 1|2024-06-24 shift 2|2024-07-01 shift 1
2024-06-24 09:00|2024-06-24 14:00
2024-06-24T09:00:00+02:00|2024-06-24T08:00:00Z|2024-06-24T05:00:00-04:00
6/24/2024 11:00 AM|6/24/2024 1:00 PM
12:30 PM|1:30 PM
9:00-10:00|10:00-11:00
day -2|day -1|day 1
1|999|1,000
001|002|010
0001|0002|0010
100001|100002|100010
0.5|1.25|1.5
1.1|1.2|2.1
1.1|1.2|1.10|2.1
wave 1.9|wave 1.10|wave 2.1
1a|1b|2a
first|second|third
round one|round two|round three|round four
phase II|phase IV|phase V|phase IX
A|B|C
""".strip().splitlines()

UNCLEAR = """
5123|5223|0124
51|52|1|2
281223|050124
281223|150124
281223|50124
1223|0124
2812|0501
2906|1307
806|207
91223|50124
23:00|00:00|01:00
2906|607|1307
1228|104
11.4|1.5|12.5
day 2 wave 1|day 1 wave 2
2023.9|2023.11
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
    *("%b-%y", "%m/%y", "%m%y", "%m%Y", "%Y.%m", "%y-%b", "W%W '%y", "day %d month %m %Y"),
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
        found = batch_ranks(labels)
    except js.InputError as error:
        found = None if "--batch-order" in str(error) else error
    assert found in (None, list(range(len(labels))))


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
    assert "--period" in read(SPELLINGS[spelling]).notes[0]


def test_a_time_for_each_whole_batch_needs_no_period():
    assert not read(TIMES[:30].repeat(50)).notes


def test_a_period_needs_clear_dates():
    with pytest.raises(js.InputError, match=r"'soon' \(row 2\)"):
        read(["2024-06-30 10:00", "soon"], period="day")
    with pytest.raises(js.InputError, match="--date-order"):
        read(["1/2/2024 10:00", "2/1/2024 11:00"], period="day")


@pytest.mark.parametrize(
    ("labels", "following"),
    [
        ([], "1"),
        (["wave 08", "wave 09"], "wave 10"),
        (["3", "1", "2"], "4"),
        (["Jan 5"], None),
        (["202412"], None),
        (["281223"], None),
    ],
)
def test_the_next_label(labels, following):
    assert next_label(labels) == following


def test_packed_times_are_not_taken_for_unix_times():
    with pytest.raises(js.InputError, match="--period needs dates"):
        read(TIMES.strftime("%y%m%d%H%M"), period="day")


def test_a_column_name_tells_that_numbers_may_start_again():
    frame = pd.DataFrame({"batch": [11, 12, 1, 2], "arm": "a", "reward": 1})
    assert js.read_log(frame).batch_names == ("1", "2", "11", "12")
    with pytest.raises(js.InputError, match=r"new year.*--batch-order"):
        js.read_log(frame.rename(columns={"batch": "Month no"}), batch="Month no")
