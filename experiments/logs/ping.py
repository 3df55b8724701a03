"""The output of `ping` on Linux, macOS and Windows."""

import re

import numpy as np

from timely_env.experiments.logs.reading import Reading
from timely_env.numerics.decay import Array

_REPLY = re.compile(r"(?i)(?:ttl[= ]|hlim=|bytes? ?=|from ).*?([=<]) ?(-?\d+(?:[.,]\d+)?) ?ms\b")
_SEQUENCE = re.compile(r"(?i)\b(?:icmp_[sr]eq|seq)[= ](\d+)")
_FAILURE = re.compile(r"(?i)timed out|unreachable|general failure|transmit failed|expired in transit")
_START = re.compile(r"(?i)\s*ping(?:ing|6)?[ (](?!stat)")
_SENT = re.compile(r"(?i)(\d+) packets transmitted|\w ?= ?(\d+), [^=,]+= ?\d+, [^=,]+= ?\d+ *(?:\(|$)")
_STAMP = re.compile(r"\s*\[(\d+[.,]\d+)\]")
_TOOK = re.compile(r"loss, time (\d+) ?ms")
_WRAP = 2**16


def is_ping(text: str) -> bool:
    """Whether the text starts as ping's output does."""
    lines = [line[:400] for line in text[:200_000].split("\n")]
    return any(
        _REPLY.search(line) or re.search(r"(?i)icmp_seq[= ]\d|^request timed out|packets transmitted", line)
        for line in lines
    )


def read_ping(reading: Reading, text: str, interval: float | None) -> tuple[Array, Array | None]:
    """Each packet's round trip in seconds, in the order sent, and NaN where it was lost. And when it was sent."""
    runs, duplicates, rounded = [_Run()], [], 0
    unread: list[int] = []  # lines since the last reply that mean nothing to us
    between: list[int] = []
    ignored: list[int] = []
    for number, line in enumerate(text.split("\n"), 1):
        line = line[:400]
        reply, sequence = _REPLY.search(line), _SEQUENCE.search(line)
        if _START.match(line):
            runs.append(_Run())
        elif reply:
            delay = float(reply[2].replace(",", ".")) / 1000
            if delay < 0:
                raise reading.error(f"the delay {reply[2]} is negative. Check the clock, and remove the line.", number)
            rounded += reply[1] == "<"
            if runs[-1].started and sequence is None:  # Windows prints a line a packet, in the user's language
                between += unread
                for _ in unread:
                    runs[-1].add(None, np.nan)
            elif runs[-1].started:
                ignored += unread
            unread = []
            if not runs[-1].add(sequence, delay / 2 if reply[1] == "<" else delay):
                duplicates.append(number)
            elif stamp := _STAMP.match(line):
                runs[-1].stamp(float(stamp[1].replace(",", ".")) - delay)
        elif sequence or _FAILURE.search(line):
            runs[-1].add(sequence, np.nan)
        elif sent := _SENT.search(line):
            runs[-1].sent = int(sent[1] or sent[2])
            runs[-1].took = int(took[1]) / 1000 if (took := _TOOK.search(line)) else 0.0
            runs.append(_Run())
        elif line.strip():
            unread.append(number)
    if between:
        reading.notes.append(f"{len(between):,} other lines between replies, from line {between[0]}, are taken as lost")
    parts = [(run, run.delays(reading)) for run in runs if run.started or run.sent]
    delays = np.concatenate([np.empty(0), *(part for _, part in parts)])
    reading.notes.append("ping output: round-trip times are used as they stand, in seconds")
    reading.skipped(ignored, "other lines between replies")
    reading.skipped(duplicates, "duplicate replies")
    if rounded:
        reading.notes.append(f"{rounded:,} times given as below 1 ms are taken as 0.5 ms")
    if interval:
        reading.notes.append(f"probes are {interval:g} s apart, as counted by their numbers (--interval)")
        return delays, interval * np.arange(delays.size, dtype=np.float64)
    times = [run.times(reading, part) for run, part in parts if part.size > 1]
    if not times or sum(0 if one is None else one.size for one in times) != delays.size:
        return delays, None
    gaps = np.concatenate([np.diff(one, append=2 * one[-1] - one[-2]) for one in times if one is not None])
    return delays, np.cumsum(gaps) - gaps  # one run follows another


class _Run:
    """One call of ping. Windows numbers no packet, so there they are counted."""

    def __init__(self) -> None:
        self.sent, self._last = 0, 0
        self.took = 0.0
        self._delays: dict[int, float] = {}
        self._stamps: dict[int, float] = {}

    @property
    def started(self) -> bool:
        """Whether any packet has been seen."""
        return bool(self._delays)

    def add(self, sequence: re.Match[str] | None, delay: float) -> bool:
        """Note a packet. A late reply replaces its time-out, and a second reply is refused."""
        if sequence is None:
            self._last += 1
        elif self._delays:
            self._last += (int(sequence[1]) - self._last + _WRAP // 2) % _WRAP - _WRAP // 2
        else:
            self._last = int(sequence[1])
        if not np.isnan(self._delays.get(self._last, np.nan)):
            return False
        self._delays[self._last] = delay
        return True

    def stamp(self, time: float) -> None:
        """Note when the last packet was sent."""
        self._stamps[self._last] = time

    def times(self, reading: Reading, delays: Array) -> Array | None:
        """When each of this run's `delays` was sent: by `ping -D`'s stamps, or by the time in the summary."""
        if len(self._stamps) > 1:
            numbers, stamps = np.array(sorted(self._stamps.items())).T
            places = np.linspace(min(self._delays), max(self._delays), delays.size)
            slope = (stamps[-1] - stamps[0]) / (numbers[-1] - numbers[0])
            reading.notes.append("send times are the lines' stamps less the delay (--interval)")
            return np.interp(places, numbers, stamps - slope * numbers) + slope * places
        if not self.took or np.isnan(delays).all():
            return None
        interval, mean = self.took / (delays.size - 1), float(np.nanmean(delays))
        if 0.9 * mean < interval < 1.3 * mean and abs(interval - 1) > 0.02:  # ping -A
            reading.notes.append("by the summary's time, each probe was sent as the last came back (--interval)")
            gaps = np.nan_to_num(delays, nan=mean) * interval / mean
            return np.cumsum(gaps) - gaps
        reading.notes.append(f"by the summary's time, probes are {interval:.4g} s apart (--interval)")
        return interval * np.arange(delays.size, dtype=np.float64)

    def delays(self, reading: Reading) -> Array:
        first = min(self._delays, default=0)
        seen = max(self._delays, default=-1) - first + 1
        if max(seen, self.sent) > 1000 * (len(self._delays) + 1000):
            raise reading.error("ping's counts are far beyond its replies. Give the whole output of one run.")
        delays = np.full(seen, np.nan)
        delays[np.array(list(self._delays), dtype=np.intp) - first] = list(self._delays.values())
        if self.sent > seen:
            reading.notes.append(
                f"ping's summary counts {self.sent - seen:,} more packets than its lines: taken as lost"
            )
            delays = np.insert(delays, np.linspace(0, seen, self.sent - seen + 1).astype(np.intp)[1:], np.nan)
        return delays
