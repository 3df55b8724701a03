"""Write the tutorial's two logs, ping.txt and sensors.csv, into the working folder. Both are synthetic."""

from pathlib import Path

import numpy as np
import pandas as pd

PACKETS, READINGS, STEP_SECONDS = 5000, 6000, 0.5
#: Each signal's mean, theta and sigma2, per second.
SIGNALS = {"pressure": (101.3, 0.02, 0.004), "flow": (12.0, 0.1, 0.01)}


def ping_output(rng: np.random.Generator) -> str:
    """A probe a second. The link is calm for a minute and congested for 20 s on average, with heavy tails in both."""
    lines, congested, received = ["PING gateway (192.0.2.1) 56(84) bytes of data."], False, 0
    for number in range(1, PACKETS + 1):
        congested ^= rng.random() < (1 / 20 if congested else 1 / 60)
        if rng.random() > (0.15 if congested else 0.02):
            received += 1
            delay = (150 if congested else 50) * np.exp(1.4 * rng.standard_normal())
            lines.append(f"64 bytes from 192.0.2.1: icmp_seq={number} ttl=57 time={delay:.1f} ms")
    lines += ["", "--- gateway ping statistics ---", f"{PACKETS} packets transmitted, {received} received"]
    lines[-1] += f", {1 - received / PACKETS:.0%} packet loss, time {1000 * (PACKETS - 1)}ms"
    return "\n".join(lines) + "\n"


def sensor_table(rng: np.random.Generator) -> pd.DataFrame:
    """Two Ornstein-Uhlenbeck processes, with an outage of 100 seconds."""
    table = pd.DataFrame({"time": pd.date_range("2026-03-14 09:00", periods=READINGS, freq=f"{STEP_SECONDS}s")})
    for name, (mean, theta, sigma2) in SIGNALS.items():
        keep, spread = np.exp(-theta * STEP_SECONDS), np.sqrt(sigma2 / (2 * theta))
        values = [spread * rng.standard_normal()]
        for shock in spread * np.sqrt(1 - keep**2) * rng.standard_normal(READINGS - 1):
            values.append(keep * values[-1] + shock)
        table[name] = np.round(mean + np.array(values), 4)
    return table.drop(index=range(2000, 2200))


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    for file, text in (
        ("ping.txt", ping_output(generator)),
        ("sensors.csv", sensor_table(generator).to_csv(index=False)),
    ):
        with Path(file).open("x", encoding="utf-8", newline="") as log:  # "x" keeps any file of yours
            log.write(text)
        print("wrote", file)
