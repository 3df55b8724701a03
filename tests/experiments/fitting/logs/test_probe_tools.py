"""The probing tools' own rules: fping's time-out, irtt's two directions, and ping's 16-bit sequence numbers.

The stored logs are the output of fping 5.1 and irtt 0.9 on emulated links. fping's link loses nothing, and delays one
reply in eight by 350 ms. Of irtt's 100 packets, 10 were dropped on the way up and 5 on the way down.
"""

import gzip
import json

import numpy as np
import pytest
from helpers import DATA

from timely_env.experiments.fitting.logs.delays import read_delays
from timely_env.experiments.fitting.logs.reading import Reading

LOGS = DATA / "logs"


def test_fping_losses_may_be_late_replies():
    reading = Reading(LOGS / "fping_late_replies.txt")  # fping -D -c 40 -p 100
    assert np.isnan(read_delays(reading).delays).sum() == 5
    assert "time-out" in reading.warnings[0] and "fping -t 5000" in reading.warnings[0]


def test_fping_with_the_advised_flag_keeps_them():
    reading = Reading(LOGS / "fping_long_timeout.txt")  # with -t 5000
    delays = read_delays(reading).delays
    assert np.flatnonzero(~(delays < 0.3)).tolist() == [3, 11, 19, 27, 35] and delays.max() < 0.4
    assert not reading.warnings


@pytest.mark.parametrize(("column", "sent", "lost"), [(None, 100, 15), ("up", 100, 10), ("down", 90, 5)])
def test_irtt_counts_the_losses_of_one_direction(column, sent, lost):
    found = read_delays(Reading(LOGS / "irtt_lossy.json.gz"), column)
    assert (found.delays.size, found.times.size, np.isnan(found.delays).sum()) == (sent, sent, lost)


def test_irtt_upstream_delays_keep_their_mean():
    trips = json.loads(gzip.decompress((LOGS / "irtt_lossy.json.gz").read_bytes()))["round_trips"]
    measured = [trip["delay"]["send"] / 1e9 for trip in trips if trip["lost"] == "false"]
    assert read_delays(Reading(LOGS / "irtt_lossy.json.gz"), "up").delivered.mean() == pytest.approx(np.mean(measured))


def test_irtt_losses_of_unknown_direction(log):
    reading = log(gzip.decompress((LOGS / "irtt_lossy.json.gz").read_bytes()).replace(b"true_up", b"true"))
    assert np.isnan(read_delays(reading, "down").delays).sum() == 15 and "10 packets" in reading.warnings[0]
    with pytest.raises(ValueError, match="irtt client -o"):
        read_delays(log("".join(f"seq={n} rtt=5ms rd=2ms sd=3ms ipdv=n/a\n" for n in range(30))), "down")


def ping(numbers, stamps=False, summary=False, interval=0.2):
    lines = [
        f"[{1.75e9 + interval * n + 0.02:.6f}] " * stamps
        + f"64 bytes from 192.0.2.1: icmp_seq={n % 2**16} ttl=57 time={20 + place * 7 % 101 / 100:.2f} ms\n"
        for place, n in enumerate(numbers)
    ]
    return "".join(lines) + f"{max(numbers)} packets transmitted, {len(numbers)} received\n" * summary


@pytest.mark.parametrize(
    ("outage", "stamps", "summary"),
    [
        (40_000, False, False),
        *(
            (outage, *signs)
            for outage in (32_768, 40_000, 65_500, 65_536, 200_000)
            for signs in ((True, False), (False, True), (True, True))
            if outage != 65_536 or signs[0]  # with no stamp, nothing shows where a whole turn of the numbers lies
        ),
    ],
)
def test_a_long_outage_is_lost_packets(log, outage, stamps, summary):
    numbers = [*range(1, 101), *range(101 + outage, 201 + outage)]
    delays = read_delays(log(ping(numbers, stamps, summary))).delays
    assert (1 + np.flatnonzero(~np.isnan(delays))).tolist() == numbers and delays.size == 200 + outage


def test_lines_that_were_copied_twice_are_no_outage(log):
    text = ping(range(1, 301))
    reading = log(text + "".join(text.splitlines(True)[100:]))
    with pytest.raises(ValueError, match="two replies"):
        read_delays(reading)
