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


class Settlement:
    """The general way: it computes every flow of every env."""

    def __init__(self, problem: Problem, flows: Flows) -> None:
        self._problem, self._flows = problem, flows
        radial, loads = problem.network.radial, problem.grid.loads
        terms = writable(problem.contracts.load, loads.power_factor, problem.margin)
        self._loads = flows.outages.served, *terms
        self._n_edges = len(radial.parent)
        self._edges = *problem.costs.for_kernels(), *writable(radial.parent, radial.feeder)

    def settle(self, rows: Rows, state: State, cut: Array) -> Settled:
        """Loads shed the shares `cut` (rows, curtailable). `state` has the same rows."""
        kva = self._problem.demand.each_kva(state.day, state.hour, state.error)
        totals, less_kw = np.zeros((len(cut), 5)), np.zeros(kva.shape)
        _serve(kva, cut, rows.envs, *self._loads, totals, less_kw)
        port_kw = self._flows.actual(rows, state.day, state.hour, state.error, kva, less_kw)
        flow_kw, overload = np.empty((len(cut), self._n_edges)), np.zeros(state.out.shape)
        _price(port_kw, flow_kw, *self._edges, totals, overload)
        return Settled(totals, overload, flow_kw)


@kernel
def _serve(
    kva: Array,
    cut: Array,
    envs: Array,
    served: Array,
    curtailable: Array,
    power_factor: Array,
    margin: Array,
    totals: Array,
    less_kw: Array,
) -> None:
    """Fill the totals before the network's costs, and the kW shed (rows, loads)."""
    for row, env in enumerate(envs):
        revenue = demand = unserved = 0.0
        for load in range(len(margin)):
            got = kva[row, load] * served[env, load]
            revenue += got * margin[load]
            demand += kva[row, load]
            unserved += kva[row, load] - got
        for c, load in enumerate(curtailable):
            shed = cut[row, c] * kva[row, load] * served[env, load]
            less_kw[row, load] = shed * power_factor[load]
            revenue -= shed * margin[load]
            unserved += shed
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
