"""Each way of writing a time gives the true steps between readings, and a tie is put to the user."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from timely_env.experiments.fitting.logs.delays import read_delays
from timely_env.experiments.fitting.logs.signals import SignalOptions, read_signals

VALUES = np.round(21 + np.random.default_rng(1).normal(0, 0.3, 80).cumsum(), 2)
HOURS = pd.date_range("2025-12-30 13:00", periods=80, freq="h")


def table(stamps, header="time"):
    return f"{header},temp\n" + "".join(f"{stamp},{value}\n" for stamp, value in zip(stamps, VALUES, strict=True))


def steps(reading, **options):
    (signal,) = read_signals(reading, SignalOptions(**options))
    assert signal.name == "temp" and signal.values == pytest.approx(VALUES)
    return set(np.diff(signal.times))


@pytest.mark.parametrize(
    "layout",
    [
        "%y-%m-%d %H:%M",
        "%y-%b-%d %H:%M",
        "%Y-%m-%d_%H-%M-%S",
        "%y%m%d_%H%M%S",
        "%Y%m%d%H",
        "%y%m%d%H%M%S",
        "%d%m%Y%H%M",
        "%Y%m%d%H%M%S.250",
        "%Y%m%d%H%M%S250",
        "%d/%b/%Y:%H:%M:%S +0000",
        "%b %d %H:%M:%S",
        "%Y-%jT%H:%M:%S",
        "[%Y-%m-%d %H:%M:%S]",
        "%H:%M:%S %d/%m/%Y",
    ],
)
def test_spellings(log, layout):
    assert steps(log(table(HOURS.strftime(layout)))) == {3600}


@pytest.mark.parametrize(
    ("header", "layout"),
    [
        ("year,month,day,hour", "%Y,%m,%d,%H"),
        ("year,doy,hhmm", "%Y,%j,%H%M"),
        ("day,month,year,time", "%d,%m,%Y,%H:%M"),
        ("month,day,hour,min", "%m,%d,%H,%M"),
        ("date,hour", "%Y-%m-%d,%H"),
    ],
)
def test_a_time_split_over_columns(log, header, layout):
    assert steps(log(table(HOURS.strftime(layout), header))) == {3600}


@pytest.mark.parametrize("layout", ["%Y-%m-%d %H:%M:%S %Z", "%a %b %d %H:%M:%S %Z %Y"])
def test_summer_time_shifts_no_reading(log, layout):
    times = pd.date_range("2025-10-24 13:00", periods=80, freq="h", tz="Europe/Berlin")
    assert steps(log(table(times.strftime(layout)))) == {3600}


@pytest.mark.parametrize("start", [1701011200, 2001011200 * 1000])
def test_unix_times_that_start_like_a_date_stay_numbers(log, start):
    scale = 1 if start < 1e10 else 1000
    assert steps(log(table(start + scale * np.arange(80)))) == {1}


@pytest.mark.parametrize("dated_by", ["the day that ends", "the day that starts"])
def test_hour_24(log, dated_by):
    dates = (HOURS - pd.Timedelta(seconds=int(dated_by == "the day that ends"))).strftime("%Y-%m-%d")
    assert steps(log(table(f"{day} {hour or 24:02}:00:00" for day, hour in zip(dates, HOURS.hour, strict=True)))) == {
        3600
    }


@settings(max_examples=40, derandomize=True, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    start=st.dates(pd.Timestamp("2005-01-01").date(), pd.Timestamp("2031-12-31").date()),
    layout=st.sampled_from(["%y/%m/%d", "%d/%m/%y", "%m/%d/%y", "%d/%m/%Y", "%m/%d/%Y"]),
    newest_first=st.booleans(),
)
def test_the_order_that_spaces_the_rows_evenly_wins(log, start, layout, newest_first):
    header, *rows = table(pd.date_range(start, periods=80, freq="h").strftime(layout + " %H:%M")).splitlines()
    assert steps(log("\n".join([header, *rows[:: -1 if newest_first else 1], ""]))) == {3600}


TWO_VISITS = [f"0{1 + n // 40}/02/2026 10:{n % 40:02}" for n in range(80)]


def test_a_tie_is_asked_unless_the_header_settles_it(log):
    with pytest.raises(ValueError, match="--date-order dmy or --date-order mdy"):
        steps(log(table(TWO_VISITS)))
    assert max(steps(log(table(TWO_VISITS, "time (MM/DD/YYYY)")))) == 31 * 86400 - 39 * 60


def test_send_times_that_cannot_be_read_get_a_warning(log):
    reading = log(table(TWO_VISITS).replace("temp", "rtt_ms"))
    assert read_delays(reading).times is None and "--date-order" in reading.warnings[0]


@pytest.mark.parametrize(("header", "layout"), [("", "%y%m%d%H%M%S"), (",0\n", "%Y-%m-%d %H:%M")])
def test_times_with_no_name(log, header, layout):
    (signal,) = read_signals(log(header + table(HOURS.strftime(layout)).partition("\n")[2]), SignalOptions())
    assert signal.values == pytest.approx(VALUES) and set(np.diff(signal.times)) == {3600}


def test_unix_times_with_no_name_are_send_times(log):
    text = table(1_750_000_000 + 5 * np.arange(80)).partition("\n")[2]
    assert set(np.diff(read_delays(log(text)).times)) == {5}
