import numpy as np
import pandas as pd
import pytest

from timely_env.experiments.fitting.logs.delays import read_delays
from timely_env.experiments.fitting.logs.limits import MAX_BYTES
from timely_env.experiments.fitting.logs.signals import SignalOptions, read_signals

MS = np.round(np.random.default_rng(0).lognormal(5, 1.5, 30), 2)
VALUES = np.round(np.random.default_rng(1).normal(0, 3, (2, 30)), 3)
TIMES = pd.Timestamp("2026-03-14 23:59:00") + pd.to_timedelta(5 * np.arange(30), unit="s")


def table(header="seq,site,delay_ms", row="{n},Zürich,{ms}", end="\n", change=str):
    rows = [row.format(n=n, ms=change(ms), time=TIMES[n]) for n, ms in enumerate(MS)]
    return end.join([header, *rows]) + end


def comma(value):
    return str(value).replace(".", ",")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *(
            (table(), encoding)
            for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp437")
        ),
        *(
            (text, "utf-8")
            for text in [
                table(end="\r\n"),
                table(end="\r"),
                table(end="\n\n"),
                table(end=",\n"),
                table("SEQ, Site, LATENCY [MS]", "{n}, a, {ms}"),
                table("seq;site;DelayMs", "{n};a;{ms}", change=comma),
                table(
                    "sep=;\nseq;site;Delay (ms)",
                    "{n};a;{ms}",
                    change=lambda ms: f"{ms:_}".translate(str.maketrans("._", ",.")),
                ),
                table(row='{n},"a, b","{ms}"', change=lambda ms: f"{ms:,}"),
                table(row='{n},"a\nb","{ms}"', change=comma),
                table("seq\tthe site\tround trip (ms)", "{n}\ta b\t{ms}"),
                table("seq   delay (ms)", "  {n}   {ms}"),
                table("seq delay_ms", "{n} {ms}", change=comma),
                table("time delay(ms) site", "{time} {ms} a 7 8"),
                table("delay_ms", "{ms}"),
                table("delay_ms", "{ms}", change=comma),
                table("# delay_ms", "{ms}"),
                table("rtt", "{ms} ms"),
                table("seq,delay\n,ms", "{n},{ms}"),
                table("delay_us", "{ms}", change=lambda ms: f"{1000 * ms:e}"),
                table('"site" "delay_ms"', '"{n}" "a" {ms}').replace('"0"', '"1"'),
                "Link test, run 2\nExported 2026-03-14,,\n,,\n" + table() + "Total,,9999\n",
                "# a comment\n" + table() + "seq,site,delay_ms\n# the end\n",
            ]
        ),
    ],
)
def test_delay_tables_as_people_save_them(log, text, encoding):
    found = read_delays(log(text, encoding))
    assert found.in_seconds and found.delays == pytest.approx(MS / 1000)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (table().replace(f",{MS[0]}", ",fast"), "line 2: 'fast'"),
        (table("delay", "{ms}").replace(f"\n{MS[0]}", "\n#DIV/0!"), "line 2: '#DIV/0!'"),
        ("title\n\n" + table().replace(f",{MS[5]}", ",-3"), "line 9: the delay -3 is negative"),
        (table().replace(f",{MS[5]}", ",NA"), "line 7.*--missing"),
        (table().replace(f",{MS[5]}", ',"7'), "line 7: a quote"),
        (table("seq,delay", "{n},{ms}", change=comma), "line 2.*decimal commas"),
        (table("a,b", "{ms},{ms}"), "--column"),
        (table("", "{ms}", change=comma), "--decimal comma"),
        (table("delay", '"{ms}"', change=lambda ms: f"{round(ms) + 900:,}"), "--decimal"),
        (table("seq", "{n}"), "--column"),
        ("delay\n1\n5\n2\n", "too few rows"),
        ("", "too few rows"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_bad_or_ambiguous_delay_tables(log, text, cause):
    with pytest.raises(ValueError, match=cause):
        read_delays(log(text))


def test_options_settle_it(log):
    assert read_delays(log(table("", "{ms}", change=comma), decimal="comma")).delays == pytest.approx(MS)
    assert read_delays(log(table("a,b", "7,{ms}")), "B", "s").delays == pytest.approx(MS)
    assert read_delays(log(table("задержка", "{ms}"), "cp1251"), "1").delays == pytest.approx(MS)
    holed = table().replace(f",{MS[5]}", ",")
    assert np.flatnonzero(np.isnan(read_delays(log(holed), missing="lost").delays)).tolist() == [5]
    assert read_delays(reading := log(holed), missing="skip").delays.size == 29 and "line 7" in reading.notes[-1]


def test_a_file_past_the_limit(log):
    reading = log("")
    with reading.path.open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(ValueError, match="256 MiB"):
        read_delays(reading)


@pytest.mark.parametrize(
    ("first", "head", "reply", "loss", "foot"),
    [
        (
            1,
            "PING host (192.0.2.1) 56(84) bytes of data.",
            "64 bytes from 192.0.2.1: icmp_seq={n} ttl=57 time={ms} ms",
            "",
            "--- host ping statistics ---\n30 packets transmitted, 27 received\nrtt min/avg/max/mdev = 1/2/3/4 ms",
        ),
        (
            65_530,
            "",
            "[1722419206.67] 64 bytes from 192.0.2.1: icmp_seq={n} ttl=57 time={ms} ms",
            "From 192.0.2.9 icmp_seq={n} Destination Host Unreachable",
            "",
        ),
        (
            0,
            "PING host (192.0.2.1): 56 data bytes",
            "64 bytes from 192.0.2.1: icmp_seq={n} ttl=57 time={ms} ms",
            "Request timeout for icmp_seq {n}",
            "30 packets transmitted, 27 packets received, 10.0% packet loss",
        ),
        (
            0,
            "\nPinging host [192.0.2.1] with 32 bytes of data:",
            "Reply from 192.0.2.1: bytes=32 time={ms}ms TTL=57",
            "Request timed out.",
            "\nPing statistics for 192.0.2.1:\n    Packets: Sent = 30, Received = 27, Lost = 3 (10% loss),\n"
            "    Minimum = 1ms, Maximum = 9ms, Average = 5ms",
        ),
    ],
)
def test_ping(log, first, head, reply, loss, foot):
    lines = [(loss if n in (3, 4, 29) else reply).format(n=(first + n) % 2**16, ms=ms) for n, ms in enumerate(MS)]
    expected = np.where(np.isin(np.arange(30), (3, 4, 29)), np.nan, MS / 1000)
    np.testing.assert_allclose(read_delays(log("\r\n".join([head, *lines, foot]), "utf-16")).delays, expected)


def test_ping_late_and_duplicate_replies(log):
    reply = "64 bytes from 192.0.2.1: icmp_seq={} ttl=57 time={} ms"
    lines = [
        "Request timeout for icmp_seq 0",
        *(reply.format(n, 5) for n in range(1, 30)),
        reply.format(0, 1500),
        reply.format(2, 9),
    ]
    assert read_delays(reading := log("\n".join(lines))).delays == pytest.approx([1.5] + [0.005] * 29)
    assert "1 duplicate" in reading.notes[-1]


def wide(header="time,a,b", stamp=str, delimiter=",", change=str):
    rows = [[stamp(time), *map(change, values)] for time, values in zip(TIMES, VALUES.T, strict=True)]
    return "\n".join([header, *(delimiter.join(row) for row in rows)])


def long(header="time,sensor,value"):
    return "\n".join(
        [header, *(f"{time},{name},{VALUES[k, n]}" for n, time in enumerate(TIMES) for k, name in enumerate("ab"))]
    )


@pytest.mark.parametrize(
    "text",
    [
        *(
            wide(stamp=lambda time, layout=layout: f'"{time.strftime(layout)}"')
            for layout in (
                "%Y-%m-%dT%H:%M:%SZ",
                "%Y-%m-%d %H:%M:%S+02:00",
                "%Y/%m/%d %H:%M:%S",
                "%d/%m/%Y %H:%M:%S",
                "%m/%d/%Y %I:%M:%S %p",
                "%d.%m.%y %H:%M:%S",
                "%d-%b-%Y %H:%M:%S",
                "%B %d, %Y %H:%M:%S",
                "%Y-%m-%d %H:%M:%S,000",
                "%H:%M:%S",
                "%Y%m%d%H%M%S",
            )
        ),
        wide("Date;Time;A;B", lambda time: time.strftime("%d.%m.%Y;%H:%M:%S"), ";", comma),
        wide("timestamp a b", delimiter=" "),
        wide("epoch,a,b", lambda time: str(time.value // 10**6)),
        wide("t (min),a,b", lambda time: str((time - TIMES[0]).total_seconds() / 60)),
        "\n".join([wide().split("\n")[0], *reversed(wide().split("\n")[1:])]),
        long(),
        long("when,which,reading"),
    ],
)
def test_signal_tables_as_people_save_them(log, text):
    signals = read_signals(log(text), SignalOptions())
    np.testing.assert_allclose([signal.values for signal in signals], VALUES)
    np.testing.assert_allclose([np.diff(signal.times) for signal in signals], 5)


def test_gaps_and_a_given_step(log):
    rows = [
        f"{n + 1},{k + 1},{k},{VALUES[k, n] if (k, n) != (1, 9) else ''}" for k in (0, 1) for n in range(30) if n != 4
    ]
    first, second = read_signals(
        reading := log("\n".join(["reading,mote_id,indoor,level", *rows])), SignalOptions(step=5)
    )
    assert [sorted(np.diff(signal.times))[-2:] for signal in (first, second)] == [[5, 10], [10, 10]]
    assert "skipped 1 gaps in 'level of mote_id 2': line 39" in reading.notes


def test_day_or_month_first(log):
    text = "\n".join(["time,x", *(f"0{1 + n // 15}/02/2026 10:{n:02},{value}" for n, value in enumerate(VALUES[0]))])
    with pytest.raises(ValueError, match="--date-order"):
        read_signals(log(text), SignalOptions())
    spans = [
        np.ptp(read_signals(log(text), SignalOptions(date_order=order))[0].times) // 86400 for order in ("dmy", "mdy")
    ]
    assert spans == [1, 31]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (wide("a,b,c", lambda time: f"{time.second % 7}.5"), "--step"),
        (wide().replace(str(VALUES[1, 3]), "high"), "line 5: 'high'"),
        (wide().replace(str(TIMES[3]), "noon"), "line 5: 'noon'"),
        (wide().replace(str(TIMES[3]), str(TIMES[2])), "line 5.*same time"),
        ("\n".join(wide().split("\n")[:9]), "too few rows"),
    ],
)
def test_bad_signal_tables(log, text, cause):
    with pytest.raises(ValueError, match=cause):
        read_signals(log(text), SignalOptions())


def test_tables_that_tell_of_losses(log):
    text = "\n".join(
        ["seq,rtt_ms,status", *(f"{n + n // 10},{ms},{'ok' if n % 6 else 'Timeout'}" for n, ms in enumerate(MS))]
    )
    read_delays(reading := log(text))
    assert "--erasure 0.0625" in reading.warnings[0] and "--lost-when" in reading.warnings[1]
    assert np.isnan(read_delays(log(text), lost_when="STATUS=timeout").delays).tolist() == [
        n % 6 == 0 for n in range(30)
    ]
    with pytest.raises(ValueError, match="'Timeout', 'ok'"):
        read_delays(log(text), lost_when="status=lost")


def test_ping_in_another_language(log):
    reply, loss = "Antwort von 192.0.2.1: Bytes=32 Zeit=35ms TTL=57", "Zeitüberschreitung der Anforderung."
    delays = read_delays(log("\n".join(["Ping wird ausgeführt:", *[reply, loss, reply] * 12]), "cp850")).delays
    np.testing.assert_allclose(delays, [0.035, np.nan, 0.035] * 12)


def test_clocks_are_not_signals(log):
    hours = pd.date_range("2026-03-31", periods=30, freq="h")
    for header, layout, step in (
        ("TIMESTAMP,x", "%Y%m%d%H%M", None),
        ("time,epoch,x", "%Y-%m-%d %H:%M,%j%H", None),
        ("year,month,day,hour,x", "%Y,%m,%d,%H", 3600),
    ):
        rows = [f"{time.strftime(layout)},{value}" for time, value in zip(hours, VALUES[0], strict=True)]
        (signal,) = read_signals(log("\n".join([header, *rows])), SignalOptions(step=step))
        assert signal.name == "x" and set(np.diff(signal.times)) == {3600}
