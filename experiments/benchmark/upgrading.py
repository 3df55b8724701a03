"""Giving a run that was stored without a constrained score that score, from the regret and the rate that it has."""

from timely_env.baselines.scoring.constrained import as_score, constrained_regret
from timely_env.experiments.benchmark.records import TrainingRecord


def with_constrained_score(record: TrainingRecord) -> TrainingRecord:
    """`record`, with the fields that `Score` has gained. Its rate is a plain mean, so the interval is wider."""
    result, task = record["result"], record["task"]
    if result.get("constrained_regret") is not None:
        return record
    price, budget, rate = task.get("price", 0.0), task["max_rate"], result["rate"]
    regret_half, rate_half = ((high - low) / 2 for low, high in (result["regret_interval"], result["rate_interval"]))
    run = record["run"]
    if price and run["seed"] is None and (run["policy"] == "floor" or result["regret"] == regret_half == 0):
        rate, rate_half = budget, 0.0  # the floor and the optimum are made to spend it
    overspend = rate - (budget or 0.0)
    # How the two errors go together was not stored, so take the worst case.
    regret, interval = constrained_regret(result["regret"], overspend, price, [regret_half + price * rate_half] * 2)
    score, score_interval = as_score(regret, interval, task["gap"] if result["score"] is not None else None)
    added = {
        "constrained_score": score if price else result["score"],
        "constrained_interval": list(score_interval) if price and score_interval else result["interval"],
        "constrained_regret": regret,
        "constrained_regret_interval": list(interval),
        "adjusted_mse": task["mse"] + result["regret"] - price * overspend,
        "adjusted_rate": rate,
        "budget_used": rate / budget if budget else None,
    }
    return record | {"result": result | added}
