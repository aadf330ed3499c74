"""A rule of your own, on the leaderboard:

lsoc evaluate examples/rule_policy.py:make rh base none --env lsoc/Small-v0
"""

import numpy as np

from lsoc_env import Problem


class Threshold:
    """Curtail a load where the penalty that it relieves outweighs the revenue that it loses."""

    def __init__(self, problem: Problem) -> None:
        self.highest = problem.contracts.n_levels - 1

    def reset(self) -> None:
        pass

    def act(self, observation: dict[str, np.ndarray]) -> np.ndarray:
        level = np.where(observation["relief_ahead"] > 1.2, 1, 0)
        return np.where(observation["relief_deep"] > 2, self.highest, level)


def make(problem: Problem) -> Threshold:
    return Threshold(problem)
