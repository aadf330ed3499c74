"""What a policy is, and those that always ask for the same levels."""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.model.observed import as_batch, observed_states
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import Observation
from policies.choices import within_rules

Observations = Observation  # with a leading axis of envs


class Policy(Protocol):
    """What evaluation expects of a policy. Any object with these two methods is one.

    A policy is built from a Problem, and sees nothing of an episode but the observations.

    It may also have `act_batch(observations)`, which takes a vector env's observations and returns
    the actions (envs, entries). Evaluation then plays many episodes at once, after one `reset()`.
    """

    def reset(self) -> None:
        """Forget the last episode. It is called before each one."""

    def act(self, observation: Observation) -> Array:
        """Decide what to do in the coming hour.

        Args:
            observation: The env's own, with a flat float32 array for each key.

        Returns:
            (entries,) integers, with the level to notify to each load and then each resource's
            choice. Index 0 always does nothing.
        """


def is_batched(policy: object) -> bool:
    """Whether it has an `act_batch` that can stand for its `act`.

    A subclass that changes `act` alone does not, nor does a wrapper that forwards attributes.
    """
    for namespace in (getattr(policy, "__dict__", {}), *map(vars, type(policy).__mro__)):
        if "act_batch" in namespace or "act" in namespace:
            return callable(namespace.get("act_batch"))
    return False


class ReadsState:
    """Marks a policy that needs the state alone, so that no relief is computed for it."""


class Batched(ABC):
    """A policy that decides for a batch. One env is a batch of one."""

    def reset(self) -> None:  # noqa: B027
        """Most keep nothing from one hour to the next."""

    def act(self, observation: Observation) -> Array:
        return np.asarray(self.act_batch(as_batch(observation))[0])

    @abstractmethod
    def act_batch(self, observations: Observation) -> Array:
        """An action for each env."""


class FixedPolicy(Batched, ReadsState):
    """Asks for one level throughout, as far as the rules allow."""

    def __init__(self, problem: Problem, level: Array) -> None:
        self._problem, self._level = problem, level

    def act_batch(self, observations: Observation) -> Array:
        state = observed_states(self._problem, observations)
        return within_rules(self._problem, state, self._level)


def no_curtailment(problem: Problem) -> FixedPolicy:
    return FixedPolicy(problem, np.zeros(len(problem.contracts), np.int64))
