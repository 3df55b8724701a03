"""The CPU time and memory that reading a log takes, beside another release.

Usage: python tools/reading_benchmark.py [FOLDER in which another release is installed]
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

LIMIT = 255 * 2**20
_START = np.datetime64("2026-03-14T00:00:00")
FORMS: dict[str, tuple[str, Callable[[int, float], str]]] = {
    "one column": ("delay_ms\n", lambda n, ms: f"{ms:.3f}\n"),
    "seq and delay": ("seq,delay_ms\n", lambda n, ms: f"{n},{ms:.3f}\n"),
    "time, host and delay": ("time,host,rtt_ms\n", lambda n, ms: f"{_START + n},gw,{ms:.3f}\n"),
    "ping": ("", lambda n, ms: f"64 bytes from 192.0.2.1: icmp_seq={n % 2**16} ttl=57 time={ms:.1f} ms\n"),
    "ping -D": ("", lambda n, ms: f"[{1773446400 + n}.25] 64 bytes from gw: icmp_seq={n % 2**16} time={ms:.1f} ms\n"),
    "JSON Lines": ("", lambda n, ms: f'{{"seq": {n}, "ts": {1773446400 + n}, "rtt_ms": {ms:.3f}}}\n'),
}
_READ = """
import resource, sys, time
from pathlib import Path
try:
    from timely_env.experiments.fitting.logs.delays import Reading, read_delays
except ImportError:
    from timely_env.experiments.logs.delays import Reading, read_delays
start = time.process_time()
read_delays(Reading(Path(sys.argv[1])))
print(time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
"""


def write(path: Path, form: str, rows: int) -> None:
    """So many rows, or as many as the size limit allows."""
    (head, line), rng = FORMS[form], np.random.default_rng(0)
    with path.open("w") as file:
        size = file.write(head)
        for start in range(0, rows, 10_000):
            size += file.write("".join(map(line, range(start, start + 10_000), rng.gamma(4, 5, 10_000).tolist())))
            if size > LIMIT - 2**19:
                break


def read(path: Path, release: str = "", rounds: int = 3) -> tuple[float, float]:
    """The least seconds of CPU time, and the peak bytes of the whole process."""
    command, settings = [sys.executable, "-c", _READ, str(path)], os.environ | {"PYTHONPATH": release}
    found = [subprocess.check_output(command, env=settings, cwd=path.parent).split() for _ in range(rounds)]
    return min(float(seconds) for seconds, _ in found), float(found[0][1])


def main(other: str = "") -> None:
    """Print a line for each form."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log"
        for form in FORMS:
            write(path, form, 10**5)
            few = read(path)[0]
            write(path, form, 10**6)
            million = read(path)[0]
            line = f"{form}: a million rows in {million:.2f} s, {million / few:.1f}x the time of a tenth"
            if other:
                try:
                    line += f", {read(path, other)[0] / million:.2f}x as fast as the other"
                except subprocess.CalledProcessError:
                    line += ", which the other cannot read"
            write(path, form, 10**9)
            print(line, "; at the limit {:.0f} s and {:.2e} bytes".format(*read(path, rounds=1)), sep="", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
