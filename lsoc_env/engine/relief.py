"""Per-load features: how much penalty a load's curtailment would relieve, for what it costs."""

import numpy as np

from lsoc_env.base.arrays import Array, kernel
from lsoc_env.model.problem import Problem

FEATURES = ("demand", "relief", "relief_deep", "relief_ahead")
RELIEF_BOUND = 8.0
# How far a curtailment is supposed to lower a flow, in mean curtailable loads: light and deep.
DEPTHS = (0.1, 0.4)


class Relief:
    """Features from the forecast, with no curtailment and no further failure.

    Each overloaded edge is weighted by its mean penalty per kW over a drop in its flow.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        contracts, hours = problem.contracts, problem.hours
        kva = problem.demand.forecast_kva[:, :, contracts.load]
        typical_kva = max(kva.mean(), 1e-9)
        self._depths_kw = typical_kva * np.array(DEPTHS)
        lost = problem.margin[contracts.load].clip(min=1e-3)
        self._per_cost = problem.grid.loads.power_factor[contracts.load] / lost
        self._size = np.ascontiguousarray(kva / typical_kva)
        self.demand_bound = float(np.float32(max(self._size.max(), 1)))
        self._hold = contracts.dwell_hours[:, 1].clip(max=hours)

    def table(self, key: bytes | tuple[bytes, int]) -> Array:
        """(hours + 1, features, curtailable), flat, for feeders out and a day (0 if absent)."""
        outages, day = key if isinstance(key, tuple) else (key, 0)
        problem, contracts = self._problem, self._problem.contracts
        _, first_step, steps = problem.settlement.prices
        if reducer := problem.settlement.reducer:
            _, edges, flow_kw, effect, *_ = reducer.reduce(outages, day)
            relief = _apply(_weights(edges, flow_kw, first_step, steps, self._depths_kw), effect)
        else:  # one pass backward through the network serves all loads
            network, out = problem.network, np.frombuffer(outages, bool)
            kw = problem.settlement.net_kw(problem.demand.forecast_kva[day])
            flow_kw, parent = network.edge_flows(network.port_flows(out, kw)), network.radial.parent
            weights = _weights(np.arange(len(parent)), flow_kw, first_step, steps, self._depths_kw)
            for edge in np.flatnonzero(parent < len(parent))[::-1]:
                weights[edge] += weights[parent[edge]]
            relief = network.load_weights(out, weights[: network.radial.n_ports].T, contracts.load)
        terms = self._per_cost, contracts.notice_hours, self._hold
        return _by_step(self._size[day], np.ascontiguousarray(relief), *terms).ravel()


@kernel
def _weights(
    edges: Array, flow_kw: Array, first_step: Array, steps: Array, depths_kw: Array
) -> Array:
    """(edges, 2 · hours): the penalty saved per kW less on each edge, light and then deep."""
    hours, weights = len(flow_kw), np.zeros((len(edges), 2 * len(flow_kw)))
    light, deep = 1 / depths_kw[0], 1 / depths_kw[1]
    for at, edge in enumerate(edges):
        for hour in range(hours):
            for step in range(first_step[edge], first_step[edge + 1]):
                excess = abs(flow_kw[hour, at]) - steps[step, 0]
                if excess <= 0:
                    break
                signed = steps[step, 1] if flow_kw[hour, at] > 0 else -steps[step, 1]
                weights[at, hour] += signed * min(excess * light, 1.0)
                weights[at, hours + hour] += signed * min(excess * deep, 1.0)
    return weights


@kernel
def _apply(weights: Array, effect: Array) -> Array:
    """(effect @ weights)ᵀ, skipping the many weights that are zero."""
    relief, row = np.zeros((weights.shape[1], len(effect))), np.empty(len(effect))
    for at in range(len(weights)):
        if weights[at].any():
            for c in range(len(row)):
                row[c] = effect[c, at]
            for column in range(len(relief)):
                total, weight = relief[column], weights[at, column]
                for c in range(len(row) if weight else 0):
                    total[c] += weight * row[c]
    return relief


@kernel
def _by_step(
    size: Array, relief: Array, per_cost: Array, notice_hours: Array, hold: Array
) -> Array:
    """At each step, the values for the hour in which a notice given then takes effect."""
    hours, n_loads = size.shape
    relief = relief * per_cost
    table = np.zeros((hours + 1, 4, n_loads), np.float32)
    for c in range(n_loads):
        for hour in range(notice_hours[c], hours):
            row, last = table[hour - notice_hours[c]], min(hour + hold[c], hours)
            ahead = 0.0
            for later in range(hour, last):
                ahead += (relief[later, c] + relief[hours + later, c]) / (2 * (last - hour))
            row[0, c] = size[hour, c]
            row[1, c] = min(max(relief[hour, c], 0.0), RELIEF_BOUND)
            row[2, c] = min(max(relief[hours + hour, c], 0.0), RELIEF_BOUND)
            row[3, c] = min(max(ahead, 0.0), RELIEF_BOUND)
    return table
