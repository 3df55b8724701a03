"""Run `fit`'s advice over UDP on this machine, through a relay that delays and drops packets.

It probes the relay, fits the probes, and then measures the age at the receiver under zero-wait and under the advice.
Usage: python examples/udp_sampler.py [SECONDS for each]
"""

import random
import socket
import struct
import sys
import threading
import time

import numpy as np

from timely_env.baselines import Sampler
from timely_env.experiments import fit

#: Most packets are quick and a few are slow, which is where waiting pays.
QUICK, SLOW, SHARE_SLOW, DROPPED = 0.002, 0.05, 0.1, 0.05
PROBES = 400
#: The times at which samples reached the receiver, and at which each was taken.
deliveries: list[tuple[float, float]] = []


def relay(port: socket.socket) -> None:
    """Hold each packet, deliver or drop it, and tell the sensor which."""
    rng = random.Random(0)
    while True:
        packet, sensor = port.recvfrom(8)
        time.sleep(SLOW if rng.random() < SHARE_SLOW else QUICK)
        if arrived := rng.random() > DROPPED:
            deliveries.append((time.monotonic(), struct.unpack("d", packet)[0]))
        port.sendto(bytes([arrived]), sensor)


def send(link: socket.socket) -> tuple[float, bool]:
    """Send one sample, which here is just its own time. Return its delay, and whether it was lost."""
    taken = time.monotonic()
    link.send(struct.pack("d", taken))
    lost = link.recv(1) == b"\0"
    return time.monotonic() - taken, lost


def mean_age(sampler: Sampler, link: socket.socket, seconds: float) -> float:
    """Run a sampler, and measure the receiver's mean age."""
    sampler.reset()
    sampler.step(0.0)  # the first step loads the compiled code
    decision, end = sampler.reset(), time.monotonic() + seconds
    deliveries.clear()
    while time.monotonic() < end:
        time.sleep(decision.wait)
        decision = sampler.step(*send(link))
    arrived, taken = np.array(deliveries).T
    gaps = np.diff(arrived)
    return float(gaps @ ((arrived - taken)[:-1] + gaps / 2) / gaps.sum())


def main(seconds: float = 15.0) -> None:
    """Probe, fit and compare."""
    with socket.socket(type=socket.SOCK_DGRAM) as port, socket.socket(type=socket.SOCK_DGRAM) as link:
        port.bind(("127.0.0.1", 0))
        link.connect(port.getsockname())
        link.settimeout(5)
        threading.Thread(target=relay, args=(port,), daemon=True).start()
        probes = [(time.monotonic(), *send(link)) for _ in range(PROBES)]
        times, delays, lost = np.array(probes).T
        # For so slow a process, the MSE is the age.
        found = fit(np.where(lost, np.nan, delays), times=times, unit="s", theta=1e-3, sigma2=1)
        print(*found.advice.text, sep="\n")
        zero_wait = Sampler("zero-wait", "TimelineMAF", system=found.system.replace(link=None))
        for name, sampler in (("zero-wait", zero_wait), ("the advice", found.sampler())):
            print(f"mean age under {name}: {1000 * mean_age(sampler, link, seconds):.1f} ms")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
