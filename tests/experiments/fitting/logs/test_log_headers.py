"""The header is found from the rows below it, and its names are read as a person would read them."""

import json
import unicodedata

import numpy as np
import pandas as pd
import pytest

from timely_env.experiments.fitting.logs.column_names import unit_in
from timely_env.experiments.fitting.logs.delays import read_delays
from timely_env.experiments.fitting.logs.signals import SignalOptions, read_signals

MS = np.round(np.random.default_rng(0).gamma(4, 5, 40) + 2, 2)
TIMES = pd.date_range("2025-06-27 13:00", periods=40, freq="min")
COMPOSED, DECOMPOSED = (unicodedata.normalize(form, "Zürich") for form in ("NFC", "NFD"))


def rows(row):
    return "".join(row.format(t=t, ms=ms, low=ms - 1, high=ms + 3) + "\n" for t, ms in zip(TIMES, MS, strict=True))


AROUND = {
    "settings": ("Logger,123\nInterval,60\nChannels,2\n\ntime,a,b", ""),
    "many settings": ("".join(f"key{n},{n}.5\n" for n in range(30)) + "[Data]\ntime,a,b", ""),
    "a wider table": ("latitude,longitude,zone,name\n52.5,13.4,GMT,GMT\n\ntime,a,b", ""),
    "a wider table, with no gap": ("Source,ID,Latitude,Longitude\nX,1,39.7,-105.1\ntime,a,b", ""),
    "units and methods": ('"TOA5","x","CR300"\n"time","a","b"\n"TS","Deg C","%"\n"","Min","Avg"', ""),
    "formats": ("# made by a logger\ntime,a,b\n20d,14n,14n", ""),
    "a title and closing words": ("Field test\ntime,a,b", "END OF DATA FILE\n"),
    "a wrapped name": ('"local\ntime",a,b', ""),
    "Markdown fences": ("```csv\ntime,a,b", "```\n"),
}


@pytest.mark.parametrize("kind", AROUND)
def test_text_around_the_table(log, kind):
    above, below = AROUND[kind]
    a, b = read_signals(log(above + "\n" + rows("{t},{ms},{high:.2f}") + below), SignalOptions())
    assert (a.name, b.name) == ("a", "b") and a.values == pytest.approx(MS) and set(np.diff(a.times)) == {60}


def test_a_bad_cell_does_not_make_a_header_of_the_first_row(log):
    text = rows("{t:%Y%m%d_%H%M%S},{ms},{high:.2f}")
    first, second = read_signals(log(text.replace(f",{MS[0]},", ",NaN,", 1)), SignalOptions())
    assert (first.name, first.values.size, second.values.size) == ("column 2", 39, 40)
    with pytest.raises(ValueError, match="line 1: 'error'"):
        read_signals(log(text.replace(f",{MS[0]},", ",error,", 1)), SignalOptions())


@pytest.mark.parametrize("around", ["```json\n{}\n```", "// made by a script\n{}\n"])
def test_comments_around_json(log, around):
    records = [{"rtt_ms": ms} for ms in MS]
    for text in (json.dumps(records, indent=1), "\n".join(map(json.dumps, records))):
        assert read_delays(log(around.format(text))).delays == pytest.approx(MS / 1000)


@pytest.mark.parametrize(
    ("name", "unit"),
    {
        **dict.fromkeys(["min", "h", "rtt_min", "Min RTT", "wind m/s", "rtt_5s", "us_east"]),
        **{"ms": "ms", "min_ms": "ms", "delay (min)": "min", "rtt_us": "us"},
    }.items(),
)
def test_the_unit_in_a_name(name, unit):
    assert unit_in(name) == unit


@pytest.mark.parametrize(
    ("header", "scale"),
    [("Min RTT,Avg RTT,Max RTT", 1), ("min_ms,mean_ms,max_ms", 1e-3), ("rtt (min),rtt (avg),rtt (max)", 1)],
)
def test_of_several_statistics_the_mean_is_the_delay(log, header, scale):
    reading = log(header + "\n" + rows("{low:.2f},{ms},{high:.2f}"))
    assert read_delays(reading).delays == pytest.approx(scale * MS) and "averages" in reading.warnings[0]


def test_statistics_with_no_mean_are_asked(log):
    with pytest.raises(ValueError, match=r"'min', 'median', 'max'.*--column"):
        read_delays(log("min,median,max\n" + rows("{low:.2f},{ms},{high:.2f}")))


@pytest.mark.parametrize("where", [[], [f"host={COMPOSED}"], [f"host={DECOMPOSED}"]])
def test_one_name_in_two_unicode_spellings_is_one_link(log, where):
    named = [(n, (COMPOSED, DECOMPOSED)[n % 2], ms) for n, ms in enumerate(MS)]
    for header, row in (("seq,host,rtt_ms\n", "{},{},{}\n"), ("", "{1} : [{0}], 64 bytes, {2} ms (9 avg, 0% loss)\n")):
        text = header + "".join(row.format(*one) for one in named)
        assert read_delays(log(text, where=where)).delays == pytest.approx(MS / 1000)


def test_one_name_in_two_unicode_spellings_is_one_signal(log):
    lines = rows("{t},NAME,{ms}") + rows("{t},Bern,{high:.2f}")
    text = "time,sensor,value\n" + lines.replace("NAME", DECOMPOSED, 20).replace("NAME", COMPOSED)
    assert [one.values.size for one in read_signals(log(text), SignalOptions())] == [40, 40]
