"""Reference policies, scoring against them, and running a policy on a real link."""

from timely_env.baselines.reference import baseline
from timely_env.baselines.sampler import Sampler
from timely_env.baselines.scoring import Score, score

__all__ = ["Sampler", "Score", "baseline", "score"]
