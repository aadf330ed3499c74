"""The observation: the whole State as flat float32 arrays, with per-load features."""

from functools import partial
from itertools import accumulate, pairwise
from operator import itemgetter
from typing import Any

import numpy as np
from gymnasium import spaces

from lsoc_env.base.arrays import Array, inlined, kernel
from lsoc_env.demand.model import ERROR_BOUND
from lsoc_env.engine.relief import FEATURES, RELIEF_BOUND, relative_demand
from lsoc_env.model.part import StateVariable
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import State


def _hours_until(scheduled: Array) -> Array:
    """(hours + 1, feeders) until a planned outage begins; 0 if none is to come."""
    begins = np.where(scheduled[-1], scheduled.argmax(0), 0)
    return (begins - np.arange(len(scheduled))[:, None]).clip(min=0).astype(np.float32)


class Observer:
    """Turns States into observations. `LoadCurtailmentEnv` describes the keys."""

    def __init__(self, problem: Problem) -> None:
        contracts, demand = problem.contracts, problem.demand
        n_loads = len(contracts)
        self._loadings = demand.loadings[:, contracts.load].copy()
        #: The keys, in the order in which `_fill` writes them.
        self.variables = variables = problem.own_variables
        self._planned = np.zeros((problem.hours + 1, 0), np.float32)
        by_contract = partial(StateVariable, n_loads, of="load", at=contracts.load)
        if problem.physical:
            self._loadings = self._loadings[:, :0].copy()
            self._planned = _hours_until(problem.failures.scheduled)
            n_feeders = self._planned.shape[1]
            variables["planned_outages"] = StateVariable(n_feeders, 0, problem.hours, "feeder")
        elif demand.n_factors:
            most = 1.001 * ERROR_BOUND * float(np.abs(self._loadings).sum(0).max())
            variables["demand_error"] = by_contract(-most, most)
        variables |= problem.state_variables
        if not problem.physical:
            variables |= dict.fromkeys(FEATURES, by_contract(0, RELIEF_BOUND))
            variables["demand"] = by_contract(0, max(relative_demand(problem)[0].max(), 1))
        sizes = [variable.size for variable in variables.values()]
        self._width = sum(sizes)
        parts = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
        self._split_row = itemgetter(*parts)
        self._split_rows = itemgetter(*((slice(None), part) for part in parts))
        self._levels = contracts.levels.astype(np.float32)

    def space(self) -> spaces.Space[Any]:
        return spaces.Dict(
            {
                name: spaces.Box(float(low), float(high), (size,))
                for name, (size, low, high, *_) in self.variables.items()
            }
        )

    def flat(self, state: State) -> Array:
        """(batch, width), with the last columns left for the features."""
        flat = np.empty((len(state.hour), self._width), np.float32)
        _fill(flat, state[:], self._levels, self._loadings, self._planned)
        return flat

    def batch(self, flat: Array) -> dict[str, Array]:
        return dict(zip(self.variables, self._split_rows(flat), strict=True))

    def single(self, flat: Array) -> dict[str, Array]:
        return dict(zip(self.variables, self._split_row(flat[0])))  # noqa: B905


@inlined
def _put(row: Array, values: Array) -> Array:
    """Write at the beginning of the row, and return the rest of it."""
    for at in range(len(values)):
        row[at] = values[at]
    return row[len(values) :]


@kernel
def _fill(flat: Array, state: State, levels: Array, loadings: Array, planned: Array) -> None:
    hour, day, out, error, notified, locked, part_state = state
    batch, depth, n_loads = notified.shape
    for env in range(batch):
        row = flat[env]
        row[0], row[1] = hour[env], day[env]
        row = _put(row[2:], out[env])
        for ahead in range(depth):
            for c in range(n_loads):
                row[c] = levels[c, np.uint8(notified[env, ahead, c])]
            row = row[n_loads:]
        row = _put(_put(row, locked[env]), error[env])
        if loadings.size:
            by_load = np.zeros(n_loads)
            for factor in range(len(loadings)):
                for c in range(n_loads):
                    by_load[c] += error[env, factor] * loadings[factor, c]
            row = _put(row, by_load)
        _put(_put(row, planned[hour[env]]), part_state[env])
