"""Run the audit on a range of seeds. It fails if a figure is wrong, and Timely said nothing of it."""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor

from .findings import Report, audit
from .systems import Case, draw_case, draw_slotted_case


def _timed(seed: int, case: Case) -> tuple[Report, float]:
    start = time.process_time()
    try:
        report = audit(case, thorough=seed % 5 == 0)
    except ArithmeticError as fault:
        report = Report([f"the solver failed: {fault}"], [])
    return report, time.process_time() - start


def main() -> int:
    """Print a line for each system, and the totals."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=240, help="the number of systems")
    parser.add_argument("--slotted", type=int, default=60, help="the number of slotted systems, which follow")
    parser.add_argument("--jobs", type=int, help="worker processes (default: one for each core)")
    options = parser.parse_args()
    draws = (draw_case, options.count), (draw_slotted_case, options.slotted)
    cases = [(seed, draw(seed)) for draw, count in draws for seed in range(options.first, options.first + count)]
    reports = []
    with ProcessPoolExecutor(options.jobs) as pool:
        outcomes = pool.map(_timed, *zip(*cases, strict=True))
        for (seed, (task, system)), (report, seconds) in zip(cases, outcomes, strict=True):
            reports.append(report)
            print(f"{seed} {task}, {'exact' if report.exact else 'not exact'}, {seconds:.0f} s", flush=True)
            if report.wrong or report.told:
                lines = [system, *(f"WRONG: {one}" for one in report.wrong), *(f"told: {one}" for one in report.told)]
                print(*(f"    {line}" for line in lines), sep="\n", flush=True)
    silent = sum(bool(report.wrong and not report.told) for report in reports)
    exact, told = sum(report.exact for report in reports), sum(bool(report.told) for report in reports)
    print(f"{len(reports)} systems: {exact} exact, {told} with a warning or a refusal, {silent} wrong in silence")
    return int(silent > 0)


if __name__ == "__main__":
    raise SystemExit(main())
