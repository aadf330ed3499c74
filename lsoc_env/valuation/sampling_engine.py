"""An Engine for a look-ahead's many scenarios, which estimates the shedding at thermal limits.

Shedding at named loads solves the flows several times in an hour. With nothing done in a severe
event, that is most of a step. Here the `lost_per_kw` and `share` of `crowding.py` take its place:

    cut_kw[j] = OVER_LEAST · lost_per_kw[j] · [|flow[j]| − allowed[j]]⁺    or 0 for an export
    relief_kw[i] = Σ_j share[i, j] · cut_kw[j] / Σ_k live share[j, k]
    |flow[i]| ← min([|flow[i]| − relief_kw[i]]⁺, allowed[i])
    overheated_kwh = min(Σ_j cut_kw[j],  Σ_served [net load]⁺)

The relief takes `share` to be symmetric, as it nearly is. Without it the neighbours would run too
hot, and feeders would fail half as often again as in the env. No lost load is named.
"""

from functools import cached_property
from typing import Any

import numpy as np

from lsoc_env.base.arrays import Array, kernel
from lsoc_env.engine.core import Engine
from lsoc_env.engine.shedding import Shedding
from lsoc_env.model.part import Hour
from lsoc_env.model.problem import Problem
from lsoc_env.model.thermal_limit import SheddingHeat
from lsoc_env.valuation.crowding import Crowding, crowding_of, fill_lost_per_kw, live_share
from lsoc_env.valuation.outage_pool import OutagePool, PooledOutages

OVER_LEAST = 1.28  # the env sheds so much more than the estimate, in 40 hours of training cities


class SamplingEngine(Engine):
    """Its results are an Engine's, unless the Problem sheds at named loads."""

    def __init__(self, problem: Problem, batch: int, pool: OutagePool) -> None:
        super().__init__(problem, batch)
        self._pool, self.flows.outages = pool, PooledOutages(problem, batch, pool)

    def __reduce__(self) -> tuple[Any, ...]:
        return SamplingEngine, (self.problem, self.batch, self._pool)

    @cached_property
    def shedding(self) -> Shedding | None:
        heat = self.problem.heat
        return _EstimatedShedding(self, heat) if isinstance(heat, SheddingHeat) else None


class _EstimatedShedding(Shedding):
    def __init__(self, engine: Engine, heat: SheddingHeat) -> None:
        super().__init__(engine.problem, heat, engine.flows, engine.settlement.buffers)
        self._crowding = crowding_of(engine.problem)

    def run(self, hour: Hour) -> None:
        port_flow, allowed = self._buffers.port_flow, self._limits.allowed
        envs = self._heat.over_limits(hour, port_flow, self._limits)
        if len(envs):
            lost_kw = _cut(self._crowding, envs, allowed, hour.core.dead, port_flow)
            supplied_kw = (hour.net_load_kw.clip(min=0) * hour.served).sum(1)
            hour.tally["overheated_kwh"] += np.minimum(lost_kw, supplied_kw)


@kernel
def _cut(crowding: Crowding, envs: Array, allowed: Array, dead: Array, port_flow: Array) -> Array:
    """Lower these envs' flows by the formulas at the top. Returns Σ cut_kw (batch,)."""
    first, neighbour, share = crowding[:3]
    lost_kw, lost_per_kw = np.zeros(len(port_flow)), np.empty(allowed.shape[1])
    for env in envs:
        flow, most = port_flow[env, : len(lost_per_kw)], allowed[env]
        size = np.sqrt(flow.real**2 + flow.imag**2)
        sheds = (size > most) & (flow.real > 0)
        fill_lost_per_kw(crowding, sheds, dead[env], lost_per_kw)
        live, relief_kw = live_share(crowding, dead[env]), np.zeros(len(flow))
        for j in np.flatnonzero(sheds):
            cut_kw = OVER_LEAST * lost_per_kw[j] * (size[j] - most[j])
            lost_kw[env] += cut_kw
            for entry in range(first[j], first[j + 1]):
                relief_kw[neighbour[entry]] += share[entry] * cut_kw / live[j]
        for i in range(len(flow)):
            if size[i]:
                flow[i] *= min(max(size[i] - relief_kw[i], 0.0), most[i]) / size[i]
    return lost_kw
