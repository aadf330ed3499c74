"""What an hour earns and costs on the full network, for a batch of envs."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from lsoc_env.base.arrays import Array, writable
from lsoc_env.base.memo import Arena
from lsoc_env.engine import pricing
from lsoc_env.engine.pricing import DEMAND_KVA, REVENUE, UNSERVED_KVA
from lsoc_env.flow.reduced import Reducer
from lsoc_env.flow.sensitivity import DenseSensitivity

if TYPE_CHECKING:
    from lsoc_env.engine.transition import State
    from lsoc_env.model.problem import Problem

TABLE_CACHE_BYTES = 192_000_000
_FIRST = np.zeros(1, np.int64)


class Settlement:
    """Where demand is the forecast, each set of outages is tabulated once, and a step looks it up.

    Otherwise all flows are computed at each step. Both ways are exact.
    """

    def __init__(self, problem: "Problem") -> None:
        self._problem, costs, loads = problem, problem.costs, problem.grid.loads
        self._power_factor, self._generation_kw = loads.power_factor, loads.generation_kw
        first_step = np.searchsorted(costs.edge, np.arange(len(costs.loss) + 1))
        steps = np.column_stack([costs.threshold_kw, costs.slope, costs.overload])
        self.prices: tuple[Array, Array, Array] = writable(costs.loss, first_step, steps)

        forecast_kva, curtailable = problem.demand.forecast_kva, problem.contracts.load
        self._cut_factor = self._power_factor[curtailable]
        self._most_kw = np.ascontiguousarray(forecast_kva[..., curtailable] * self._cut_factor)
        self._sums = np.stack([forecast_kva @ problem.margin, forecast_kva.sum(-1)], axis=-1)
        self._calm = np.zeros((0, 0))
        self._tables = None
        certain = problem.demand.n_factors == 0 and problem.failures.stress == 0
        if certain and self._cut_factor.all() and self.reducer:
            self._tables = Arena(self._tabulate, TABLE_CACHE_BYTES, np.float64)

    @cached_property
    def reducer(self) -> Reducer | None:
        """None on a grid too large for dense sensitivities."""
        problem, (loss, first_step, steps) = self._problem, self.prices
        if not isinstance(problem.network.intact, DenseSensitivity):
            return None
        rated = first_step[:-1] < first_step[1:]
        free_kw = np.where(rated, steps[first_step[:-1].clip(max=len(steps) - 1), 0], np.inf)
        return Reducer(
            problem.network,
            problem.network.intact.matrix,
            problem.failures.scheduled[0],
            self.net_kw(problem.demand.forecast_kva),
            problem.contracts.load,
            self._most_kw.max((0, 1)),
            free_kw,
            loss,
        )

    def net_kw(self, kva: Array) -> Array:
        """The real power (..., loads) that this demand takes from the grid."""
        return np.asarray(kva * self._power_factor - self._generation_kw)

    def totals(self, state: "State", cut: Array) -> tuple[Array, Array]:
        """The hour's totals (batch, 5), where curtailable loads shed the shares `cut`.

        Also the overload (batch, feeders), which may be empty where no hazard depends on it.
        """
        if self._tables is not None:
            totals = np.empty((len(cut), 5))
            pool, records = self._tables.find(state.keys(len(self._most_kw) > 1))
            arguments = state.day, state.hour, cut, self._most_kw, self._cut_factor
            # Envs with one record then find it in the processor's cache.
            order = records.argsort() if len(records) > 1 else _FIRST
            pricing.settle(pool, records, order, *arguments, *self.prices, totals)
            return totals, self._calm
        problem = self._problem
        demand_kva, served_kva, flow_kw = self._solve(state, cut)
        totals, by_feeder = np.zeros((len(cut), 5)), np.zeros(state.out.shape)
        totals[:, REVENUE], totals[:, DEMAND_KVA] = served_kva @ problem.margin, demand_kva.sum(1)
        totals[:, UNSERVED_KVA] = (demand_kva - served_kva).sum(1)
        pricing.price_flows(flow_kw, *self.prices, problem.network.radial.feeder, totals, by_feeder)
        return totals, by_feeder

    def flows(self, state: "State", cut: Array) -> Array:
        """The hour's edge flows (batch, edges)."""
        return self._solve(state, cut)[2]

    def _solve(self, state: "State", cut: Array) -> tuple[Array, Array, Array]:
        """The kVA demanded and served (batch, loads), and the edge flows."""
        problem, network = self._problem, self._problem.network
        demand_kva = problem.demand.actual_kva(state.day, state.hour, state.error)
        served_kva = demand_kva.copy()
        served_kva[:, problem.contracts.load] *= 1 - cut
        kw, groups = self.net_kw(served_kva), _groups(state.keys(False))
        for envs in groups:
            at = envs[:, None], network.outage(state.out[envs[0]]).dropped
            served_kva[at] = kw[at] = 0
        port_kw = network.intact.spread(network.loads, kw)
        for envs in groups:
            port_kw[envs] = network.reroute(state.out[envs[0]], port_kw[envs])
        return demand_kva, served_kva, network.edge_flows(port_kw)

    def _tabulate(self, key: bytes | tuple[bytes, int]) -> Array:
        """The loads' `served` flags, and then the record of `pricing.tabulate`."""
        assert self.reducer is not None
        outages, day = key if isinstance(key, tuple) else (key, 0)
        problem, reduced = self._problem, self.reducer.reduce(outages, day)
        dropped_kva = problem.demand.forecast_kva[day][:, reduced.dropped]
        totals = np.zeros((problem.hours, 5))
        totals[:, [REVENUE, DEMAND_KVA]] = self._sums[day]
        totals[:, REVENUE] -= dropped_kva @ problem.margin[reduced.dropped] + reduced.other_cost
        totals[:, UNSERVED_KVA] = dropped_kva.sum(1)
        served = np.ones(len(problem.margin))
        served[reduced.dropped] = 0
        per_kw = problem.margin[problem.contracts.load] / self._cut_factor - reduced.other_slope
        record = pricing.tabulate(*reduced[1:4], totals, per_kw, self._most_kw[day], *self.prices)
        return np.concatenate([served[problem.contracts.load], record])


def _groups(keys: Sequence[object]) -> list[Array]:
    groups: dict[object, list[int]] = {}
    for env, key in enumerate(keys):
        groups.setdefault(key, []).append(env)
    return [np.array(envs) for envs in groups.values()]
