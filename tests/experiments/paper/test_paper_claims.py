import csv

import numpy as np
import pytest
from helpers import EXPECTED, PAPER, assert_refused
from paper_formulas import Paper

from timely_env import solve
from timely_env.experiments.paper.figures import CHARTS
from timely_env.experiments.paper.quoted_numbers import quoted_numbers

BLIND = PAPER.replace(feedback=False)
ERASURES = np.linspace(0, 0.9, 19)


def test_quoted_numbers():
    *found, processes = quoted_numbers()
    for one, expected in zip(found, EXPECTED["paper_claims"], strict=True):
        assert (one.paper, one.computed) == pytest.approx((expected["paper"], expected["computed"]), abs=6e-5)
    assert processes.computed < processes.paper


def changes(systems, field="threshold"):
    return np.diff([getattr(solve(system), field) for system in systems])


@pytest.mark.parametrize("budget", [0.5, 0.95, 1.5])
def test_erasures_move_the_two_thresholds_apart(budget):
    maf, rr = ([base.replace(erasure=e, max_rate=budget) for e in ERASURES] for base in (PAPER, BLIND))
    assert (changes(maf) > 0).all() and (changes(rr) < 1e-9).all()
    assert (abs(changes(rr)).sum() < 1e-9) == (budget == 0.5)
    assert (changes(maf, "mse") > 0).all() and (changes(rr, "mse") > 0).all()
    assert solve(maf[0]) == solve(rr[0])
    assert budget < 1 or all(solve(a).mse < solve(b).mse for a, b in zip(maf[1:], rr[1:], strict=True))


@pytest.mark.parametrize("base", [PAPER, BLIND])
@pytest.mark.parametrize("budget", [0.5, 0.95, 1.5])
def test_threshold_and_mse_rise_with_processes(base, budget):
    symmetric = [base.replace(theta=[0.5] * k, sigma2=[1] * k, max_rate=budget) for k in range(1, 11)]
    assert (changes(symmetric) >= 0).all() and changes(symmetric)[-1] > 0
    assert (changes(symmetric, "mse") > 0).all()
    assert solve(symmetric[1]).binding == (budget < 1)  # the paper says that 0.95 is still slack at K = 2


@pytest.mark.parametrize("base", [PAPER, BLIND])
def test_a_faster_second_process(base):
    slack, binding = (
        [base.replace(theta=(0.5, theta), sigma2=(2, 1), max_rate=budget) for theta in np.linspace(0.1, 1, 10)]
        for budget in (1.5, 0.5)
    )
    assert abs(changes(binding)).max() < 1e-9 and changes(slack).sum() < 0
    if base.feedback:  # the paper has it falling throughout, but its own formulas turn up in the last step
        assert (changes(slack)[:-1] < 0).all() and Paper(slack[-2]).solution()[0] < Paper(slack[-1]).solution()[0]
    else:
        assert abs(changes(slack)).sum() < 0.1 * solve(slack[0]).threshold
    assert (changes(slack, "mse") < 0).all() and (changes(binding, "mse") < 0).all()


def test_figures_come_with_their_numbers(timely, tmp_path, monkeypatch):
    monkeypatch.setattr("timely_env.experiments.paper.figures.SIMULATED_STEPS", 2**14)
    status, out, _ = timely("figures", "--out", "figures")
    printed = " ".join(out.split())
    assert status == 0 and "mse-comparison.png Fig. 8" in printed and "erasure on 0.6 0.5393" in printed
    for name in CHARTS:
        assert (tmp_path / "figures" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    with (tmp_path / "figures" / "mse-comparison.csv").open() as file:
        rows = list(csv.DictReader(file))
    exact = {(row["curve"], row["erasure"]): float(row["value"]) for row in rows if not row["low"]}
    assert exact["MAF, optimal", "0.3"] == pytest.approx(EXPECTED["theorems"][0]["mse"])
    simulated = [row for row in rows if row["low"]]
    truths = [exact[row["curve"].removesuffix(", simulated"), row["erasure"]] for row in simulated]
    covered = [float(row["low"]) < truth < float(row["high"]) for row, truth in zip(simulated, truths, strict=True)]
    assert np.mean(covered) > 0.8
    assert_refused(timely("figures", "--out", "figures"), "--force")
