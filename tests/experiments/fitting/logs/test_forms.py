"""Each form and each kind of fault, written here in other ways than the stored logs."""

import gzip
import io
import json
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from timely_env.experiments.fitting.logs import limits, reading, text_table
from timely_env.experiments.fitting.logs.delays import read_delays
from timely_env.experiments.fitting.logs.formats import text_blocks
from timely_env.experiments.fitting.logs.reading import Reading
from timely_env.experiments.fitting.logs.signals import SignalOptions, read_signals

MS = np.round(np.random.default_rng(0).gamma(4, 5, 60) + 1, 2)
LOST = np.arange(60) % 10 == 3
HOLED = np.where(LOST, np.nan, MS / 1000)
VALUES = np.round(21 + np.random.default_rng(1).normal(0, 0.3, 60).cumsum(), 2)
TIMES = pd.Timestamp("2026-03-14 23:30:00") + pd.to_timedelta(np.arange(60), unit="min")


def rows(head, row, lost=None, foot="", scale=1):
    """`row` and `lost` are f-strings."""
    lines = [
        eval(
            f"f{(lost if LOST[n] and lost is not None else row)!r}",
            {"pd": pd, "n": n, "ms": round(scale * ms, 2), "t": t, "x": x},
        )
        for n, (ms, t, x) in enumerate(zip(MS.tolist(), TIMES, VALUES.tolist(), strict=True))
    ]
    return "".join(line + "\n" for line in [head, *lines, foot] if line)


def ping(host, scale=1):
    reply = f"64 bytes from {host}: icmp_seq={{n + 1}} ttl=57 time={{ms}} ms"
    return rows(f"PING {host} ({host}) 56(84) bytes of data.", reply, scale=scale)


def irtt_json():
    trips = [
        {
            "seqno": n,
            "lost": "true_up" if LOST[n] else "false",
            "delay": {} if LOST[n] else {"rtt": round(ms * 1e6), "send": 5},
        }
        | {"timestamps": {"client": {"send": {"wall": 1773531000 * 10**9 + n * 10**9}}}}
        for n, ms in enumerate(MS)
    ]
    return json.dumps({"version": {"irtt": "0.9.1"}, "round_trips": trips}, indent=4)


MTR = "x 0 {33000 + 2 * n}\np 0 900 {33000 + 2 * n}\nx 1 {33001 + 2 * n}"
WITH_LOSSES = {
    "fping -D": rows("", "[{1773531000 + n}.12] gw.example : [{n}], 64 bytes, {ms} ms (9.1 avg, 0% loss)", ""),
    "fping -C": "gw : " + " ".join("-" if lost else str(ms) for lost, ms in zip(LOST, MS, strict=True)) + "\n",
    "irtt": rows(
        "[Connecting] connecting to gw\n[192.0.2.1:2112] [Connected] connection established",
        "seq={n} rtt={str(ms) + 'ms' if n % 2 else str(round(1000 * ms)) + 'µs'} rd=1ms sd=2ms ipdv=n/a",
        "",
        "\n  RTT  1ms  2ms  3ms\n   packets sent/received: 60/54 (10.00% loss)",
    ),
    "irtt JSON": irtt_json(),
    "mtr": rows("h 0 192.0.2.254\nh 1 192.0.2.1", MTR + "\np 1 {round(1000 * ms)} {33001 + 2 * n}", MTR),
    "a mark": rows("seq,rtt_ms", "{n},{ms}", "{n},-1"),
    "a high mark": rows("seq,rtt_ms", "{n},{ms}", "{n},9999"),
    "never received": rows("tx_ms,rx_ms", "{1000 * n + 5},{1000 * n + 5 + ms}", "{1000 * n + 5},0"),
}
WHOLE = {
    "nested JSON Lines": rows("", '{{"at": "{t}", "probe": {{"rtt_ms": {ms}, "size": {n * n % 97}}}}}'),
    "JSON Lines of mixed types": rows("", '{{"rtt_ms": {ms}}}', '{{"rtt_ms": "{ms}", "note": [1]}}'),
    "a JSON array": json.dumps([{"latency_ms": ms} for ms in MS]),
    "Influx": rows("#datatype,string,long\n,result,table,_time,_value,_field", ",,0,{t.isoformat()}Z,{ms},rtt_ms"),
    "a dashboard": rows('sep=,\n"Time","gateway"', "{t},{str(ms) + ' ms' if n % 2 else str(ms / 1000) + ' s'}"),
    "timestamps": rows(
        "sent_at;received_at;bytes", "{t};{t + pd.Timedelta(microseconds=round(1000 * ms))};{n * n % 97}"
    ),
    "clocks": rows(
        "Departure,Arrival", "{t:%H:%M:%S.%f},{t + pd.Timedelta(microseconds=round(1000 * ms)):%H:%M:%S.%f}"
    ),
    "a unit": rows("timestamp,bytes,time_ms", "{t},{n * n % 97},{ms}"),
    "beside other measures": rows("response_size,jitter_ms,rtt_ms", "{n * n % 97},{x},{ms}"),
    "row names": rows("delay_ms size", "{n + 140} {ms} {n * n % 97}"),
}


def saved_again(text):
    yield from (text.encode(), text.encode("utf-16"), text.encode("utf-8-sig"), text.encode("cp1252"))
    yield from (text.replace("\n", end).encode() for end in ("\r\n", "\r"))
    yield from (gzip.compress(text.encode()), gzip.compress(text.encode("utf-16")), text.rstrip().encode())


@pytest.mark.parametrize("form", WITH_LOSSES | WHOLE)
def test_delay_forms(log, form):
    for content in saved_again((WITH_LOSSES | WHOLE)[form]):
        found = read_delays(log(content))
        np.testing.assert_allclose(found.delays, MS / 1000 if form in WHOLE else HOLED, atol=1e-9)
        assert found.in_seconds


SIGNALS = {
    "a dotted timestamp": rows("time;temp", "{t:%d.%m.%Y %H.%M.%S};{x}"),
    "dotted minutes": rows("date,time,temp", "{t:%Y-%m-%d},{t:%H.%M},{x}"),
    "a dotted clock between spaces": rows("Date Time temp", "{t:%d/%m/%Y} {t:%H.%M.%S} {x}"),
    "decimal commas between spaces": rows("time   temp", "{60 * n}   {str(x).replace('.', ',')}"),
    "units in the cells": rows('"Time","temp","spare"', "{t},{x} °C,undefined"),
    "Kibana": rows("@timestamp,temp", '"{t:%b %d, %Y @ %H:%M:%S}.000",{x}'),
    "ThingSpeak": rows("created_at,entry_id,temp", "{t} UTC,{n + 7},{x}"),
    "write.csv": rows('"","time","temp"', '"{n * 7 % 60}","{t}",{x}'),
    "write.table": rows("time\ttemp", "{n + 140}\t{t}\t{x}"),
    "a stuck series": rows("time,stuck,temp", "{t},{4 + (n == 7) + 2 * (n == 9)},{x}"),
    "Influx": rows(
        "#group,false\n,result,table,_start,_stop,_time,_value,_field,_measurement,host",
        ",_result,0,2026-01-01T00:00:00Z,2026-04-01T00:00:00Z,{t.isoformat()}Z,{x},temp,room,a",
    ),
    "JSON Lines": rows("", '{{"ts": {t.value // 10**6}, "temp": {x}, "ok": true}}'),
}


@pytest.mark.parametrize("form", SIGNALS)
def test_signal_forms(log, form):
    for content in saved_again(SIGNALS[form]):
        (signal,) = read_signals(log(content), SignalOptions())
        assert signal.name == "temp" and signal.values == pytest.approx(VALUES)
        assert np.diff(signal.times) == pytest.approx(60)


def book(*sheets):
    made, content = openpyxl.Workbook(), io.BytesIO()
    for title in sheets:
        sheet = made.create_sheet(title)
        for row in (
            ["Link test"],
            [],
            ["time", "temp", "delay (ms)"],
            *zip(TIMES.to_pydatetime(), VALUES, MS, strict=True),
        ):
            sheet.append(row)
    made.save(content)
    return content.getvalue()


def test_parquet_and_workbooks(log, monkeypatch):
    table = pd.DataFrame({"temp": VALUES, "site": "a", "delay": pd.to_timedelta(MS, "ms")}, TIMES.tz_localize("CET"))
    for content, options in (
        (table.to_parquet(), {}),
        (gzip.compress(book("a")), {}),
        (book("a", "b"), {"sheet": "B"}),
    ):
        found = read_delays(log(content, **options))
        assert found.delays == pytest.approx(MS / 1000) and np.diff(found.times) == pytest.approx(60)
        assert read_signals(log(content, **options), SignalOptions(["temp"]))[0].values == pytest.approx(VALUES)
    for content, cause in ((book("a", "b"), "'a', 'b'.*--sheet"), (table.to_parquet()[:-20], "cut off")):
        with pytest.raises(ValueError, match=cause):
            read_delays(log(content))
    content = book("a")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ValueError, match=r"pip install.*\[excel\]"):
        read_delays(log(content))


def interleaved(*texts):
    return "".join(line for lines in zip(*(text.splitlines(True) for text in texts), strict=True) for line in lines)


FPING = " : [{n}], 64 bytes, {ms} ms (9.1 avg, 0% loss)"


@pytest.mark.parametrize(
    ("text", "named", "where"),
    [
        (interleaved(ping("2001:db8::1", 9), ping("2001:db8::2")), "2001:db8::1.*2001:db8::2", "host=2001:db8::2"),
        (ping("192.0.2.1", 9) + ping("192.0.2.1"), "'run' is '1', '2'", "run=2"),
        (interleaved(rows("", "a" + FPING, scale=9), rows("", "b" + FPING)), "'a', 'b'", "host=b"),
        (rows("DeviceID,rtt_ms", "7,{ms}") + rows("", "8,{ms}"), "'DeviceID' is '7', '8'", "1=8"),
        (rows("gegenstelle,rtt_ms", "x,{ms}", scale=9) + rows("", "y,{ms}"), "'gegenstelle'", "gegenstelle=Y"),
        (rows("to,rtt_ms", "192.0.2.1,{ms}") + rows("", "192.0.2.2,{ms}"), "'to'", "to=192.0.2.2"),
        (rows("seq,rtt_ms", "{n},{ms}", scale=9) + rows("", "{n},{ms}"), "'run'", "run=2"),
        (rows("rtt_ms", "{ms}", scale=9) + rows("rtt_ms", "{ms}"), "'run'", "run=2"),
        (rows("", '{{"peer": "a", "rtt_ms": 5}}\n{{"peer": "b", "rtt_ms": {ms}}}'), "'peer'", "peer=b"),
    ],
    ids=range(9),
)
def test_one_log_one_link(log, text, named, where):
    with pytest.raises(ValueError, match=named + ".*--where"):
        read_delays(log(text))
    assert read_delays(log(text, where=[where])).delays == pytest.approx(MS / 1000)
    assert read_delays(log(text, where=[where.partition("=")[0] + "=*"])).delays.size == 120


def test_like_runs_to_one_host_are_pooled(log):
    assert read_delays(found := log(2 * ping("192.0.2.1"))).delays.size == 120 and "--where run=" in found.notes[-1]


def test_signals_of_two_hosts(log):
    text = rows("time,host,temp", "{t},a,{x}\n{t + pd.Timedelta(seconds=9)},b,{x + 5}")
    with pytest.raises(ValueError, match="'host' is 'a', 'b'"):
        read_signals(log(text), SignalOptions())
    assert read_signals(log(text, where=["host=a"]), SignalOptions())[0].values == pytest.approx(VALUES)


@pytest.mark.parametrize(
    "name", ["bytes", "temperature", "rssi (dBm)", "throughput (Mbit/s)", "jitter_ms", "response_size"]
)
def test_another_measure_is_no_delay(log, name):
    for text in (rows(f"time,{name}", "{t},{ms}"), rows(name, "{ms}")):
        with pytest.raises(ValueError, match="--column"):
            read_delays(log(text))


@pytest.mark.parametrize(
    "text", [rows("time,value", "{t},{ms}"), rows("whatever", "{ms}"), rows("", "{n} {ms}")], ids=range(3)
)
def test_a_neutral_or_lone_column_is(log, text):
    assert read_delays(log(text)).delays == pytest.approx(MS)


def test_columns_count_as_in_the_file(log):
    text = rows("", "{t} {x} ms {ms} {int(n % 10 != 3)}")
    np.testing.assert_allclose(read_delays(log(text), "5", "ms", lost_when="6=0").delays, HOLED)
    text = rows("spare,date,time,a,b", ",{t:%Y-%m-%d},{t:%H:%M},{ms},{x}")
    assert read_signals(log(text), SignalOptions(["5"], time_column="3"))[0].values == pytest.approx(VALUES)


@pytest.mark.parametrize("marks", [(-999,), (0,), (85,), (-9999, 9999)])
def test_marks(log, marks):
    text = rows("time,temp", "{t},{x}", f"{{t}},{{{marks}[n // 10 % {len(marks)}]}}")
    (signal,) = read_signals(found := log(text), SignalOptions())
    assert signal.values == pytest.approx(VALUES[~LOST]) and f"of {marks[0]} in 'temp'" in " ".join(found.notes)


@pytest.mark.parametrize(
    ("text", "cut"),
    [
        (rows("seq,rtt_ms,site", "{n},{ms},a"), 4),
        (rows("seq,rtt_ms", "{n},{ms:.2f}"), 2),
        (rows("rtt_ms,time", '{ms},"{t}"'), 6),
        (rows("", '{{"rtt_ms": {ms}}}'), 3),
        (ping("192.0.2.1"), 6),
    ],
    ids=range(5),
)
def test_a_cut_last_line_is_lost_alone(log, text, cut):
    assert read_delays(found := log(text[:-cut])).delays == pytest.approx(MS[:-1] / 1000)
    assert "cut off" in " ".join(found.notes)


@pytest.mark.parametrize("late", ['{"rtt_ms": 7.5}', '{"rtt_ms": 7.5, "new": 1}', '\n{"rtt_ms": "7.5"}'])
def test_json_lines_that_change_after_many_alike(log, late):
    text = '{"rtt_ms": 5}\n{"rtt_ms": 6}\n' * 1000 + late + "\n"
    assert read_delays(log(text)).delays[-3:] == pytest.approx([0.005, 0.006, 0.0075])


def test_a_cut_archive(log):
    delays = read_delays(found := log(gzip.compress(rows("rtt_ms", "{ms}").encode())[:-15])).delays
    assert 50 < delays.size < 60 and delays == pytest.approx(MS[: delays.size] / 1000)
    assert "cut off" in " ".join(found.notes)


def test_limits(log, monkeypatch):
    monkeypatch.setattr(reading, "MAX_BYTES", 2**20)
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as made:
        made.writestr("xl/workbook.xml", bytes(limits.MAX_WORKBOOK_BYTES + 1))
    for content, cause in (
        (gzip.compress(b"1\n" * 2**20), "unpacks to over 1 MiB"),
        (pd.DataFrame({"note": ["x" * 1000] * 2000}).to_parquet(), "unpacks to over 1 MiB"),
        (archive.getvalue(), "64 MiB"),
        ('{"a": 1}\n' + '{"a":' * 10**5 + "\n", "32 deep"),
        ("[" * 10**5, "32 deep"),
        ("HOST: a   Loss%   Snt   Last   Avg\n  1.|-- gw   0.0%    10    0.4   0.5\n", "mtr --raw"),
    ):
        with pytest.raises(ValueError, match=cause):
            read_delays(log(content))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    size=st.integers(150, 900),
    text=st.sampled_from([*WHOLE.values(), ping("192.0.2.1"), rows("note,rtt_ms", '"a\nb",{ms}', "# c\n\nd,{ms}")]),
    end=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-16"]),
)
def test_where_the_blocks_end_changes_nothing(tmp_path_factory, size, text, end, encoding):
    (path := tmp_path_factory.mktemp("blocks") / "log").write_bytes(text.replace("\n", end).encode(encoding))
    whole, parted = Reading(path), Reading(path)
    read_delays(whole)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text_blocks, "BLOCK", size)
        patch.setattr(text_table, "CHUNK", size // 30)
        assert read_delays(parted).delays == pytest.approx(MS / 1000)
    assert parted.notes == whole.notes


@pytest.mark.parametrize(
    "line",
    [
        "gw : [{}], 64 bytes,\x1b[32m {} ms\x1b[0m (20.0 avg, 0% loss)",
        "gw : [{}] , 64 bytes ,\xa0 {}\xa0ms (20.0 avg, 0% loss)",
        "64 bytes from gw: icmp_seq={} ttl=57 time=\x1b[1;32m{}\x1b[0m\xa0ms",
    ],
)
def test_colours_and_odd_spaces_lose_no_reply(line, tmp_path):
    delays = np.random.default_rng(0).gamma(4, 5, 40).round(1)
    (tmp_path / "log").write_text(
        "".join(line.format(*probe) + "\n" for probe in enumerate(delays, 1)), encoding="utf-8"
    )
    np.testing.assert_allclose(read_delays(Reading(tmp_path / "log")).delays, delays / 1000)
