"""Wrappers that suit the env to common RL algorithms."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.wrappers import FlattenObservation, TransformAction, TransformReward

from lsoc_env.base.arrays import Array
from lsoc_env.model.problem import Problem

__all__ = ["ContinuousActions", "FlatObservation", "ScaleReward"]

Env = gymnasium.Env[Any, Any]


def hourly_revenue(problem: Problem) -> float:
    """The mean net revenue of an hour in which all demand is served, before losses.

    With a reward in dollars, it is the cost of losing a hundredth of that hour's load.
    """
    if problem.dollars:
        kw = (problem.demand.forecast_kva @ problem.grid.loads.power_factor).mean()
        return max(float(kw) * problem.dollars.settings.lost_per_kwh / 100, 1.0)
    return max(abs(float((problem.demand.forecast_kva @ problem.margin).mean())), 1e-9)


def level_indices(problem: Problem, action: Array) -> Array:
    """The nearest levels to an action from −1 (none) to 1 (each load's highest).

    A source's choices are spread evenly over that range.
    """
    share = (np.clip(action, -1, 1) + 1) / 2
    contracts, indices = problem.contracts, np.rint(share * (problem.n_choices - 1)).astype(int)
    own = share[..., : len(contracts)]
    indices[..., : len(contracts)] = contracts.nearest(own * contracts.levels[:, -1])
    return np.asarray(indices)


class ScaleReward(TransformReward[Any, Any]):
    """Rewards in units of a mean hour's revenue, so near 1. `info` stays unscaled."""

    def __init__(self, env: Env) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        self._unit = hourly_revenue(env.get_wrapper_attr("problem"))
        super().__init__(env, self._scaled)

    def _scaled(self, reward: Any) -> float:
        return float(reward) / self._unit


class ContinuousActions(TransformAction[Any, Any, Any]):
    """A `Box` action for SAC and the like: from −1, no curtailment, to 1, the highest level."""

    def __init__(self, env: Env) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        self._problem: Problem = env.get_wrapper_attr("problem")
        super().__init__(env, self._indices, gymnasium.spaces.Box(-1, 1, env.action_space.shape))

    def _indices(self, action: Array) -> Array:
        return level_indices(self._problem, action)


class FlatObservation(FlattenObservation[Any, Any]):
    """One `Box`, with the keys in alphabetical order."""

    def __init__(self, env: Env) -> None:
        super().__init__(env)
        self.func = self._flat  # Gymnasium's is a lambda, which does not pickle

    def _flat(self, observation: Any) -> Any:
        return gymnasium.spaces.flatten(self.env.observation_space, observation)
