"""Parses the output of `ping`, as Linux, macOS and Windows print it, in any language."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from timely_env.experiments.fitting.logs.probe_tools import events
from timely_env.experiments.fitting.logs.probe_tools.events import NUMBER_PATTERN, EventBlock

_ADDRESS = r"\d{1,3}(?:\.\d{1,3}){3}|[\da-f]{0,4}(?::[\da-f]{0,4})*::(?:[\da-f]{1,4}:)*[\da-f]{1,4}"
_ADDRESS += r"|(?:[\da-f]{1,4}:){7}[\da-f]{1,4}"
_TIME = r"[=<] ?-?\d+(?:[.,]\d+)? ?ms\b"
#: A reply has a time, and a TTL, a size or a sender. On Windows, one over IPv6 has only the address and the time.
_REPLY = rf"(?:ttl[= ]|hlim=|bytes? ?=|from ).*?{_TIME}|{_TIME} *ttl=\d|(?:::|(?::[\da-f]+){{7}})[^=<]*{_TIME} *$"
#: The counts of the packets sent and received, and then the share or the number that were lost.
_SUMMARY = r"\d packets transmitted|^\D*\d+ \D+\d+ [^%=]*\d ?%|= ?\d+[^=\d]+= ?\d+[^=\d]+= ?\d+ *(?:\(|$)"
SIGNATURE = _REPLY + r"|icmp_seq[= ]\d|^request timed out|packets transmitted"


def parse(lines: EventBlock) -> None:
    """Mark the replies, failures, starts and summaries. A summary's `seq` is its count, and its `stamp` its seconds."""
    replies = lines.match(_REPLY, events.REPLY)
    starts = lines.match(r"^\s*ping(?:ing|6)?[ (]", events.START)
    lines.found["kind"][starts & lines.match(r"ping stat")] = events.OTHER_LINE
    failures = lines.match(
        r"\b(?:icmp_[sr]eq|seq)[= ]\d|timed out|unreachable|general failure|transmit failed|expired in", events.REQUEST
    )
    summaries = lines.match(_SUMMARY, events.SUMMARY)
    # Regular expressions that capture are slow, so each gets only the end of the line that it needs.
    whole = lines.text
    lines.text = pc.list_element(pc.split_pattern(whole, "ms", max_splits=1, reverse=True), 0)
    lines.text = pc.utf8_slice_codeunits(pc.utf8_rtrim(lines.text, " "), -12)
    lines.take(replies, rf"[=<] ?(?P<delay>{NUMBER_PATTERN})$", 1000)
    lines.text = whole
    lines.take(replies & np.isnan(lines.found["delay"]), rf"[=<] ?(?P<delay>{NUMBER_PATTERN}) ?ms\b", 1000)
    below = replies & lines.match(r"< ?\d+ ?ms\b")
    lines.found["delay"][below] /= 2
    lines.found["below"] = below
    lines.take((replies | failures) & lines.match("eq[= ]"), r"(?:icmp_[sr]eq|\bseq)[= ](?P<seq>\d+)")
    lines.take(summaries, r"(?:^|\s)(?P<seq>\d+) packets transmitted")
    lines.take(summaries & np.isnan(lines.found["seq"]), r"(?:^[^=]*= ?|^\D*)(?P<seq>\d+)")
    lines.take(summaries, r"%[^\d%]+(?P<stamp>\d+) ?(?:ms|[^\x00-\x7f]+$)")
    lines.found["stamp"][summaries] /= 1000
    # The few different starts of the replies give their hosts.
    heads = pc.replace_substring_regex(whole.filter(pa.array(replies)), r"[:,]? (?:icmp_[sr]eq|seq|\S+ ?[=<]).*", "")
    heads = heads.dictionary_encode()
    hosts = pa.array([_host_in(head) for head in heads.dictionary.to_pylist()], pa.string()).take(heads.indices)
    lines.hosts = pc.replace_with_mask(lines.hosts, pa.array(replies), hosts)
    named = lines.match(r"^--- \S+ ping6? stat") | starts
    hosts = pa.array([_host_in(line, True) for line in whole.filter(pa.array(named)).to_pylist()], pa.string())
    lines.hosts = pc.replace_with_mask(lines.hosts, pa.array(named), hosts)


def _host_in(line: str, heading: bool = False) -> str:
    """`name (address)`, or whichever of the two a line has. A reply's own name for its host is left out."""
    line = line[:400].rpartition("-->")[2] if "-->" in line else line[:400]
    line = re.sub(r" from \S+ ?\S*:", "", line) if heading else line  # the sender's own address
    addresses = re.findall(rf"(?<![\w.:-])(?:{_ADDRESS})(?![\w-]|\.\w)", line, re.ASCII)
    name = re.search(r"(?:^--- |ping(?:ing|6)? )([\w.:-]+)" if heading else r"from ([\w.-]+)", line)
    if heading and name and addresses and name[1] != addresses[-1] and re.search(r"[(\[]", line):
        return f"{name[1]} ({addresses[-1]})"
    return addresses[-1] if addresses else name[1] if name else ""
