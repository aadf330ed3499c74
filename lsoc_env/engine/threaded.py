"""A batch shared among cities and threads, each with an Engine. The kernels release the GIL."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.engine.core import Engine
from lsoc_env.engine.outcome import Outcome
from lsoc_env.engine.transition import transition
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import State


def blocks_of(problems: Sequence[Problem]) -> list[tuple[Problem, slice]]:
    """The runs of consecutive envs that have one Problem, from each env's."""
    changes = [env for env in range(1, len(problems)) if problems[env] is not problems[env - 1]]
    return [(problems[a], slice(a, b)) for a, b in pairwise([0, *changes, len(problems)])]


class Engines:
    """For a batch with these Problems, one for each env. Their arrays must have equal shapes."""

    def __init__(self, problems: Sequence[Problem], threads: int) -> None:
        blocks, self._threads = blocks_of(problems), threads
        self._shares = []
        for problem, envs in blocks:
            count = min(math.ceil(threads / len(blocks)), envs.stop - envs.start)
            ends = np.linspace(envs.start, envs.stop, count + 1).astype(int).tolist()
            self._shares += [(Engine(problem, b - a, True), slice(a, b)) for a, b in pairwise(ends)]
            if len(blocks) > 1:  # hold the city's flow maps, before the next take their place
                _ = self._shares[-1][0].flows
        self.ledger = self._shares[0][0].ledger

    def observe(self, state: State, draws: Array | None = None) -> dict[str, Array]:
        def observe(engine: Engine, envs: slice) -> Any:
            return engine.observe(state.take(envs), None if draws is None else draws[envs])

        return dict(self._each(observe))

    def step(
        self, state: State, action: Array, draws: Array
    ) -> tuple[State, Outcome, dict[str, Array]]:
        """The transition, and the observation after it."""

        def step(engine: Engine, envs: slice) -> Any:
            following, outcome = transition(engine, state.take(envs), action[envs], draws[envs])
            return following, outcome, engine.observe(following, draws[envs])

        following, outcome, observation = self._each(step)
        return following, outcome, observation

    def _each(self, work: Callable[[Engine, slice], Any]) -> Any:
        if min(self._threads, len(self._shares)) == 1:
            return joined([work(*share) for share in self._shares])
        # Starting threads costs little beside a batch, and leaves none to close, pickle or fork.
        with ThreadPoolExecutor(self._threads - 1) as pool:
            mine = math.ceil(len(self._shares) / self._threads)
            started = [pool.submit(work, *share) for share in self._shares[mine:]]
            done = [work(*share) for share in self._shares[:mine]]
            return joined([*done, *(other.result() for other in started)])


def joined(shares: Sequence[Any]) -> Any:
    """Arrays joined along the batch, within any records and dicts."""
    first = shares[0]
    if first is None or len(shares) == 1:
        return first
    if isinstance(first, dict):
        return {key: joined([share[key] for share in shares]) for key in first}
    if isinstance(first, tuple):
        parts = map(joined, zip(*shares, strict=True))
        return first._make(parts) if hasattr(first, "_make") else tuple(parts)
    return np.concatenate(shares)
