"""Playing episodes with a policy: singly or in a batch, in closed loop or for a fixed plan."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError
from lsoc_env.engine.core import Engine
from lsoc_env.engine.outcome import FLOWS, Outcome
from lsoc_env.engine.transition import as_action, transition
from lsoc_env.model.added import PartError
from lsoc_env.model.draws import supposed_draws
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import Observation, State, initial_state
from policies.policy import Policy, ReadsState


class PolicyError(InputError):
    """A policy raised, or returned what is no action."""


@contextlib.contextmanager
def as_policy_error(when: str) -> Iterator[None]:
    """Report any error within as a PolicyError that says when it happened."""
    try:
        yield
    except PartError:
        raise
    except (Exception, SystemExit) as error:
        raise PolicyError(f"{when}: {type(error).__name__}: {error}") from error


class Step(NamedTuple):
    """An hour of a batch of episodes. `play` gives a batch of one, and its action alone."""

    state: State  # before the action
    action: Array
    outcome: Outcome  # with its flows
    following: State
    seconds: float = 0.0  # that the decision took, for the whole batch
    status: str = ""  # of the policy's solver, if it has one


class Around:
    """Stands around a policy, and is shown the observations that this one needs."""

    def __init__(self, policy: Any) -> None:
        self.policy, self.reads_state = policy, _reads_state(policy)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.policy, name)


def _reads_state(policy: Any) -> bool:
    return policy.reads_state if isinstance(policy, Around) else isinstance(policy, ReadsState)


def play(
    problem: Problem, policy: Policy, draws: Array, state: State | None = None
) -> Iterator[Step]:
    """Run the episode with these draws, from its start or from `state` at hour 0."""
    state = state or initial_state(problem, draws[:1])
    return _play(problem, policy, draws[None], state, batched=False)


def play_batch(problem: Problem, policy: Policy, draws: Array) -> Iterator[Step]:
    """Run the episodes with the `draws` (episodes, hours + 1) at once, through `act_batch`."""
    return _play(problem, policy, draws, initial_state(problem, draws[:, 0]), batched=True)


def _play(
    problem: Problem, policy: Any, draws: Array, state: State, batched: bool
) -> Iterator[Step]:
    engine = Engine(problem, len(draws))
    observe = engine.observe_raw if _reads_state(policy) else engine.observe
    shape = (len(draws), len(problem.n_choices)) if batched else problem.n_choices.shape
    for hour in range(problem.hours):
        seen = observe(state, draws[:, hour])
        if not batched:
            seen = {key: values[0] for key, values in seen.items()}
        with as_policy_error(f"at step {hour}"):
            if hour == 0:
                policy.reset()
            began = time.perf_counter()
            answer = policy.act_batch(seen) if batched else policy.act(seen)
            seconds = time.perf_counter() - began
            action = as_action(answer, shape).copy()
            step = _step(engine, state, action, draws[:, hour + 1])
        yield step._replace(seconds=seconds, status=str(getattr(policy, "status", "")))
        state = step.following


def play_actions(problem: Problem, draws: Array, actions: Array) -> Iterator[Step]:
    """Run the episodes at once, with actions (episodes, hours, entries) fixed beforehand."""
    engine, state = Engine(problem, len(draws)), initial_state(problem, draws[:, 0])
    for hour in range(problem.hours):
        action = np.ascontiguousarray(actions[:, hour], np.int64)
        yield (step := _step(engine, state, action, draws[:, hour + 1]))
        state = step.following


def _step(engine: Engine, state: State, action: Array, draws: Array) -> Step:
    following, outcome = transition(engine, state, np.atleast_2d(action), draws, FLOWS)
    return Step(state, action, outcome, following)


def fixed_plan(problem: Problem, policy: Policy, state: State | None = None) -> Iterator[Step]:
    """The paper's protocol: one run with no chance failure gives the actions for all scenarios.

    A policy that has `plan(observation)`, returning the actions of all hours, is asked that once.
    """
    planner = _Planned(policy) if hasattr(policy, "plan") else policy
    return play(problem, planner, supposed_draws(problem), state)


class _Planned(Around):
    def act(self, observation: Observation) -> Array:
        hour, self.status = int(observation["hour"][0]), ""
        if hour == 0:
            self._actions = self.policy.plan(observation)
            self.status = getattr(self.policy, "status", "")
        return np.asarray(self._actions[hour])
