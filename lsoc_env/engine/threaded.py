"""A batch shared among threads, each with an Engine of its own. The kernels release the GIL."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.engine.core import Engine
from lsoc_env.engine.transition import Outcome, transition
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import State


class Engines:
    def __init__(self, problem: Problem, batch: int, threads: int) -> None:
        ends = np.linspace(0, batch, min(threads, batch) + 1).astype(int).tolist()
        self._shares = [(Engine(problem, b - a, True), slice(a, b)) for a, b in pairwise(ends)]
        self.ledger = self._shares[0][0].ledger

    def observe(self, state: State) -> dict[str, Array]:
        return dict(self._each(lambda engine, envs: engine.observe(state.take(envs))))

    def step(
        self, state: State, action: Array, draws: Array
    ) -> tuple[State, Outcome, dict[str, Array]]:
        """The transition, and the observation after it."""

        def step(engine: Engine, envs: slice) -> Any:
            following, outcome = transition(engine, state.take(envs), action[envs], draws[envs])
            return following, outcome, engine.observe(following)

        following, outcome, observation = self._each(step)
        return following, outcome, observation

    def _each(self, work: Callable[[Engine, slice], Any]) -> Any:
        first, *others = self._shares
        if not others:
            return work(*first)
        # Starting threads costs little beside a batch, and leaves none to close, pickle or fork.
        with ThreadPoolExecutor(len(others)) as pool:
            started = [pool.submit(work, *share) for share in others]
            return _joined([work(*first), *(other.result() for other in started)])


def _joined(shares: Sequence[Any]) -> Any:
    """Arrays joined along the batch, within any records and dicts."""
    first = shares[0]
    if first is None:
        return None
    if isinstance(first, dict):
        return {key: _joined([share[key] for share in shares]) for key in first}
    if isinstance(first, tuple):
        parts = map(_joined, zip(*shares, strict=True))
        return first._make(parts) if hasattr(first, "_make") else tuple(parts)
    return np.concatenate(shares)
