"""The observation: the whole State as flat float32 arrays, with per-load features."""

from collections.abc import Mapping
from operator import itemgetter
from typing import Any

import numpy as np
from gymnasium import spaces

from lsoc_env.base.arrays import Array, kernel, writable
from lsoc_env.base.memo import Arena
from lsoc_env.demand.model import ERROR_BOUND
from lsoc_env.engine.relief import FEATURES, RELIEF_BOUND, Relief
from lsoc_env.engine.transition import State
from lsoc_env.model.problem import Problem

Observation = Mapping[str, Array]

COMMON_KEYS = ("hour", "day", "feeders_out", "error_factors")  # the others are by load
FEATURE_CACHE_BYTES = 48_000_000


class Observer:
    """Turns States into observations, and back. `LoadCurtailmentEnv` describes the keys."""

    def __init__(self, problem: Problem) -> None:
        self._contracts, self._demand = contracts, demand = problem.contracts, problem.demand
        relief = Relief(problem)
        self._features = Arena(relief.table, FEATURE_CACHE_BYTES, np.float32)
        self._one_day = len(demand.start) == 1
        n_loads = len(contracts)
        # Size and upper bound, in the order in which `_fill` writes them. No Box may be a point.
        self._layout = {
            "hour": (1, problem.hours),
            "day": (1, max(len(demand.start) - 1, 1)),
            "feeders_out": (len(problem.grid.feeders.name), 1),
            "notified": (contracts.depth * n_loads, 1),
            "locked": (n_loads, max(contracts.dwell_hours.max() - 1, 1)),
            FEATURES[0]: (n_loads, relief.demand_bound),
            **dict.fromkeys(FEATURES[1:], (n_loads, RELIEF_BOUND)),
        }
        ends = np.cumsum([size for size, _ in self._layout.values()]).tolist()
        self._width = ends[-1]
        parts = list(map(slice, [0, *ends], ends))
        self._split_row = itemgetter(*parts)
        self._split_rows = itemgetter(*((slice(None), part) for part in parts))
        (self._levels,) = writable(contracts.levels)
        self._loadings = demand.loadings[:, contracts.load]

    def space(self) -> spaces.Space[Any]:
        boxes: dict[str, spaces.Space[Array]] = {
            name: spaces.Box(0, float(high), (size,)) for name, (size, high) in self._layout.items()
        }
        if self._demand.n_factors:
            most = 1.001 * ERROR_BOUND * float(np.abs(self._loadings).sum(0).max())
            boxes["error_factors"] = spaces.Box(-ERROR_BOUND, ERROR_BOUND, (len(self._loadings),))
            boxes["demand_error"] = spaces.Box(-most, most, (len(self._contracts),))
        return spaces.Dict(boxes)

    def _flat(self, state: State) -> Array:
        pool, starts = self._features.find(state.keys(not self._one_day))
        flat = np.empty((len(starts), self._width), np.float32)
        parts = state.hour, state.day, state.out, state.notified, state.locked
        _fill(flat, *parts, self._levels, pool, starts)
        return flat

    def _errors(self, error: Array) -> dict[str, Array]:
        by_load = (error @ self._loadings).astype(np.float32)
        return {"error_factors": error.copy(), "demand_error": by_load}

    def batch(self, state: State) -> dict[str, Array]:
        """Observations with a leading batch axis."""
        observation = dict(zip(self._layout, self._split_rows(self._flat(state)), strict=False))
        return observation | self._errors(state.error) if state.error.size else observation

    def single(self, state: State) -> dict[str, Array]:
        """The observation of a batch of one."""
        observation = dict(zip(self._layout, self._split_row(self._flat(state)[0])))  # noqa: B905
        return observation | self._errors(state.error[0]) if state.error.size else observation

    def state(self, observation: Observation) -> State:
        """The State, as a batch of one, that gave this observation."""
        notified = observation["notified"].reshape(1, self._contracts.depth, -1)
        return State(
            hour=observation["hour"].astype(np.int64),
            day=observation["day"].astype(np.int64),
            out=observation["feeders_out"][None] > 0.5,
            error=np.array([observation.get("error_factors", ())], np.float32),
            notified=self._contracts.nearest(notified).astype(np.int8),
            locked=observation["locked"][None].astype(np.int16),
        )


@kernel
def _fill(
    flat: Array,
    hour: Array,
    day: Array,
    out: Array,
    notified: Array,
    locked: Array,
    levels: Array,
    pool: Array,
    starts: Array,
) -> None:
    batch, depth, n_loads = notified.shape
    n_features = len(FEATURES) * n_loads
    for env in range(batch):
        row = flat[env]
        row[0], row[1] = hour[env], day[env]
        for feeder in range(out.shape[1]):
            row[2 + feeder] = out[env, feeder]
        row = row[2 + out.shape[1] :]
        for ahead in range(depth):
            for c in range(n_loads):
                row[c] = levels[c, np.uint8(notified[env, ahead, c])]
            row = row[n_loads:]
        for c in range(n_loads):
            row[c] = locked[env, c]
        row, features = row[n_loads:], pool[starts[env] + hour[env] * n_features :]
        for i in range(n_features):
            row[i] = features[i]
