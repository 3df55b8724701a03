"""Reference policies, and scoring against them."""

from timely_env.baselines.reference import baseline
from timely_env.baselines.scoring import Score, score

__all__ = ["Score", "baseline", "score"]
