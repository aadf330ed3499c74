"""What an hour earns and costs on the full network, by (2), (3) and (8)."""

from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array, kernel, writable
from lsoc_env.engine.flows import Flows
from lsoc_env.engine.outages import Rows
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import State

# The columns of an hour's totals.
REVENUE, PENALTY, OVERLOAD, DEMAND_KVA, UNSERVED_KVA = range(5)


class Settled(NamedTuple):
    totals: Array  # (batch, 5)
    overload: Array  # (batch, feeders) Σ [loading − 1]⁺
    flow_kw: Array  # (batch, edges)


class Demanded(NamedTuple):
    """An hour's demand, once the contracts have acted."""

    totals: Array  # (batch, 5) before the network's costs
    factor: Array  # (batch,) that the weather puts on demand
    shed_kw: Array  # (batch, curtailable)
    demand_kw: Array  # (batch, loads) less any embedded generation
    need_kw: Array  # (batch, loads) what they take from the grid


class Settlement:
    """The general way, which computes every flow. States have a row for each of `rows`."""

    def __init__(self, problem: Problem, flows: Flows) -> None:
        self._problem, self._flows = problem, flows
        radial, loads = problem.network.radial, problem.grid.loads
        terms = problem.contracts.load, loads.power_factor, loads.generation_kw, problem.margin
        self._loads = flows.outages.served, *writable(*terms)
        self._n_edges, self._ones = len(radial.parent), np.ones(len(flows.outages.served))
        self._edges = *problem.costs.for_kernels(), *writable(radial.parent, radial.feeder)

    def loads(self, rows: Rows, state: State, cut: Array, weather: Array | None) -> Demanded:
        """Curtailable loads shed the shares `cut` of a demand times `weather` (rows, 1)."""
        factor = self._ones if weather is None else weather.astype(float).ravel()
        kva = self._problem.demand.each_kva(state.day, state.hour, state.error, factor)
        totals, shed_kw, need_kw = np.zeros((len(cut), 5)), np.empty(cut.shape), np.empty(kva.shape)
        _serve(kva, cut, rows.envs, *self._loads, totals, shed_kw, need_kw)
        return Demanded(totals, factor, shed_kw, kva, need_kw)

    def network(self, rows: Rows, state: State, loads: Demanded) -> Settled:
        port_kw = self._flows.actual(rows, state, loads.factor, loads.demand_kw, loads.need_kw)
        flow_kw, overload = np.empty((len(port_kw), self._n_edges)), np.zeros(state.out.shape)
        _price(port_kw, flow_kw, *self._edges, loads.totals, overload)
        return Settled(loads.totals, overload, flow_kw)


@kernel
def _serve(
    kva: Array,
    cut: Array,
    envs: Array,
    served: Array,
    curtailable: Array,
    power_factor: Array,
    generation_kw: Array,
    margin: Array,
    totals: Array,
    shed_kw: Array,
    need_kw: Array,
) -> None:
    """Fill the last three, and turn `kva` into the net demand in kW."""
    for row, env in enumerate(envs):
        revenue = demand = unserved = 0.0
        own, lit, need = kva[row], served[env], need_kw[row]
        for c, load in enumerate(curtailable):
            shed = cut[row, c] * own[load] * lit[load]
            shed_kw[row, c] = shed * power_factor[load]
            revenue -= shed * margin[load]
            unserved += shed
        for load in range(len(margin)):
            got = own[load] * lit[load]
            revenue += got * margin[load]
            demand += own[load]
            unserved += own[load] - got
            own[load] = need[load] = own[load] * power_factor[load] - generation_kw[load]
        for c, load in enumerate(curtailable):
            need[load] -= shed_kw[row, c]
        total = totals[row]
        total[REVENUE], total[DEMAND_KVA], total[UNSERVED_KVA] = revenue, demand, unserved


@kernel
def _price(
    port_kw: Array,
    flow_kw: Array,
    loss: Array,
    free_kw: Array,
    first_step: Array,
    steps: Array,
    parent: Array,
    feeder: Array,
    totals: Array,
    by_feeder: Array,
) -> None:
    """Sum the flows up the feeders into `flow_kw`, pricing each edge as its sum is complete."""
    for row in range(len(flow_kw)):
        flows, losses, penalty = flow_kw[row], 0.0, 0.0
        for edge in range(len(flows)):
            flows[edge] = port_kw[row, edge] if edge < port_kw.shape[1] else 0.0
        for edge in range(len(flows)):
            if parent[edge] < len(flows):
                flows[parent[edge]] += flows[edge]
            losses += loss[edge] * abs(flows[edge])
            if abs(flows[edge]) > free_kw[edge]:
                for step in range(first_step[edge], first_step[edge + 1]):
                    excess_kw = abs(flows[edge]) - steps[step, 0]
                    if excess_kw <= 0:
                        break
                    penalty += steps[step, 1] * excess_kw
                    by_feeder[row, feeder[edge]] += steps[step, 2] * excess_kw
        totals[row, REVENUE] -= losses
        totals[row, PENALTY], totals[row, OVERLOAD] = penalty, by_feeder[row].sum()
