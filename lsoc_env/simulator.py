"""Sampled futures from an observation, for planners."""

from typing import Any

import gymnasium
import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError
from lsoc_env.engine.threaded import Engines
from lsoc_env.engine.transition import as_action
from lsoc_env.env import batch_info
from lsoc_env.model.draws import as_draws, draw_width
from lsoc_env.model.observed import observed_states
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import Observation, State, action_masks

# Sets its random numbers apart from an env's, so that not even the env's seed gives its future.
STREAM = 0x51D


class Simulator:
    """Plays many sampled scenarios at once, by the env's own transition.

    An observation is a complete state, and the chance that is still to come is independent of the
    past. So these scenarios have the env's distribution, with its failures, repairs, forecast
    errors, cloud and compliance. The simulator has no access to an env, and so none to the real
    future. docs/your-agent.md builds a planner on it.

    Args:
        problem: The task's Problem, as in `env.unwrapped.problem`.
        threads: The number of threads that share the batch.

    Attributes:
        problem: As it was given.
        num_envs: The size of the batch that `start` began.
    """

    def __init__(self, problem: Problem, threads: int = 1) -> None:
        self.problem, self._threads, self.num_envs = problem, _count(threads, "threads"), 0
        self._state: State | None = None

    def start(
        self, observation: Observation, n: int, seed: int | None = None, copies: int = 1
    ) -> dict[str, Array]:
        """Begin `n` sampled scenarios from an observation.

        The batch has `copies` · `n` envs, and its rewards reshape to (copies, n). Each copy meets
        the same n scenarios, so that candidate actions are compared on common random numbers.
        Starting again is cheap while the batch keeps its size.

        Args:
            observation: The env's own, with no wrapper's changes. Given a vector env's, each of its
                envs gets such a batch with scenarios of its own, and rewards reshape to
                (envs, copies, n).
            n: The number of scenarios.
            seed: The same seed gives the same scenarios again. Without one they are new.
            copies: How often each scenario is played.

        Returns:
            The observations of the batch, with an array (num_envs, size) for each key.
        """
        n, copies = _count(n, "n"), _count(copies, "copies")
        starts = observed_states(self.problem, observation)
        if len(set(starts.hour.tolist())) != 1:
            raise InputError("the observations must be of one hour, as a vector env's are")
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[STREAM]))
        futures = np.arange(len(starts.hour) * n).reshape(-1, 1, n)
        self._future, self._n_futures = futures.repeat(copies, 1).ravel(), futures.size
        if self.num_envs != len(self._future):
            self.num_envs = len(self._future)
            self._engines = Engines([self.problem] * self.num_envs, self._threads)
        self._state = starts.take(self._future // n)
        return self._engines.observe(self._state)

    def step(self, actions: Array) -> tuple[dict[str, Array], Array, Array, Array, dict[str, Any]]:
        """Play one hour of every scenario. After the episode's last hour, call `start` again.

        Args:
            actions: (num_envs, entries) the index of a choice for each entry.

        Returns:
            The observations, the rewards (num_envs,), `terminated` (num_envs,), `truncated`
            (num_envs,) and the infos, as from a vector env. On Event, rewards are in dollars.
        """
        problem, state = self.problem, self._started()
        if state.hour[0] >= problem.hours:
            raise gymnasium.error.ResetNeeded("the episodes are over; call start()")
        requests = as_action(actions, (self.num_envs, len(problem.n_choices)))
        position = self._rng.bit_generator.state
        uniform = self._rng.random((self._n_futures, draw_width(problem)))
        draws = as_draws(problem, uniform[self._future])
        try:
            state, outcome, observation = self._engines.step(state, requests, draws)
        except InputError:  # a refused action changes nothing
            self._rng.bit_generator.state = position
            raise
        self._state, info = state, batch_info(self._engines.ledger, outcome)
        terminated, truncated = state.hour == problem.hours, np.zeros(self.num_envs, bool)
        return observation, outcome.reward, terminated, truncated, info

    def action_masks(self) -> Array:
        """Tell which requests would be accepted now.

        Returns:
            (num_envs, choices) booleans, as from a vector env.
        """
        return action_masks(self.problem, self._started())

    def _started(self) -> State:
        if self._state is None:
            raise gymnasium.error.ResetNeeded("call start() first")
        return self._state


def _count(value: Any, name: str) -> int:
    if not isinstance(value, int | np.integer) or value < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}")
    return int(value)
