"""A small file that stands for a huge table is refused by a stated limit, before it can fill the memory."""

import gzip
import io
import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from timely_env.experiments.fitting.logs.delays import read_delays
from timely_env.experiments.fitting.logs.formats import text_blocks

REPLY = "64 bytes from 192.0.2.1: icmp_seq={} ttl=57 time=20 ms\n"


def forbidden(*_, **__):
    raise AssertionError("the work began before the limit was checked")


@pytest.mark.parametrize("item", [b"{},", b"1,"])
def test_a_small_gzip_of_a_63_mib_json_list(log, monkeypatch, item):
    monkeypatch.setattr(json.JSONDecoder, "raw_decode", forbidden)
    content = gzip.compress(b"[") + 63 * gzip.compress(item * (2**20 // len(item))) + gzip.compress(b"1]")
    with pytest.raises(ValueError, match=r"10,000,000 values.*the limit"):
        read_delays(log(content))


def test_a_small_parquet_file_of_90_million_rows(log, monkeypatch):
    file, million = io.BytesIO(), pa.table({"rtt_ms": np.ones(10**6, bool)})
    with pyarrow.parquet.ParquetWriter(file, million.schema, write_statistics=False) as writer:
        for _ in range(90):
            writer.write_table(million)
    monkeypatch.setattr(pyarrow.parquet.ParquetFile, "iter_batches", forbidden)
    with pytest.raises(ValueError, match=r"50,000,000 rows.*the limit"):
        read_delays(log(file.getvalue()))


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("".join(REPLY.format(999 * n % 2**16) for n in range(100)), "step by 999, and 100 is the limit"),
        ("".join(REPLY.format(n + 10**12 * (n > 20)) for n in range(40)), "4,000,000 packets, which is the limit"),
        (REPLY.format(1) + f"{10**12} packets transmitted, 1 received\n", "4,000,000 packets, which is the limit"),
    ],
    ids=["steps of 999", "one huge step", "a huge count"],
)
def test_sequence_numbers_that_skip_too_much(log, text, limit):
    with pytest.raises(ValueError, match=limit):
        read_delays(log(text))


def test_json_lines_of_only_empty_records(log, monkeypatch):
    monkeypatch.setattr(text_blocks, "BLOCK", 2**20)
    with pytest.raises(ValueError, match=r"empty rows.*1,000,000, which is the limit"):
        read_delays(log(b"{}\n" * 2_000_000 + b"a line that is never reached\n"))
    with pytest.raises(ValueError, match="none holds a value"):
        read_delays(log(b"{}\n" * 100))
