"""Per-load features: how much penalty a load's curtailment would relieve, for what it costs."""

import numpy as np

from lsoc_env.arrays import Array, kernel
from lsoc_env.problem import Problem

FEATURES = ("demand", "relief", "relief_deep", "relief_ahead")
RELIEF_BOUND = 8.0
# How far a curtailment is supposed to lower a flow, in mean curtailable loads: light and deep.
DEPTHS = (0.1, 0.4)


class Relief:
    """Features from the forecast, with no curtailment and no further failure.

    One pass backward through the network serves all loads: each overloaded edge is weighted by
    its mean penalty per kW over a drop in its flow.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        contracts, hours = problem.contracts, problem.hours
        kva = problem.demand.forecast_kva[:, :, contracts.load]
        typical_kva = max(kva.mean(), 1e-9)
        self._depths_kw = typical_kva * np.array(DEPTHS)
        lost = problem.margin[contracts.load].clip(min=1e-3)
        self._per_cost = problem.grid.loads.power_factor[contracts.load] / lost
        self._size = kva / typical_kva
        self.demand_bound = float(np.float32(max(self._size.max(), 1)))
        self._hold = contracts.dwell_hours[:, 1].clip(max=hours)

    def table(self, key: bytes | tuple[bytes, int]) -> Array:
        """(hours + 1, features, curtailable), flat, for feeders out and a day (0 if absent)."""
        outages, day = key if isinstance(key, tuple) else (key, 0)
        problem, out = self._problem, np.frombuffer(outages, bool)
        network, costs, contracts = problem.network, problem.costs, problem.contracts
        dropped = network.outage(out).dropped
        dropped_kw = problem.settlement.net_kw(problem.demand.forecast_kva[day])[:, dropped]
        intact_kw = problem.settlement.forecast_intact_kw[day]
        port_kw = network.reroute(out, intact_kw - network.intact.spread(dropped, dropped_kw))
        weights = _port_weights(
            network.edge_flows(port_kw),
            network.radial.parent,
            network.radial.n_ports,
            costs.edge,
            costs.threshold_kw,
            costs.slope,
            self._depths_kw,
        )
        relief = network.load_weights(out, weights, contracts.load) * self._per_cost
        return _by_step(self._size[day], relief, contracts.notice_hours, self._hold).ravel()


@kernel
def _port_weights(
    flow_kw: Array,
    parent: Array,
    n_ports: int,
    edge: Array,
    threshold_kw: Array,
    slope: Array,
    depths_kw: Array,
) -> Array:
    """(2 · hours, ports): the penalty saved per kW less at each port, light and then deep."""
    hours, n_edges = flow_kw.shape
    weights = np.zeros((n_edges + 1, 2 * hours))
    peak_kw = np.zeros(n_edges)
    for hour in range(hours):
        for e in range(n_edges):
            peak_kw[e] = max(peak_kw[e], abs(flow_kw[hour, e]))
    for step in range(len(edge)):
        e = edge[step]
        if peak_kw[e] > threshold_kw[step]:
            for hour in range(hours):
                excess = max(abs(flow_kw[hour, e]) - threshold_kw[step], 0.0)
                signed = slope[step] * np.sign(flow_kw[hour, e])
                weights[e, hour] += signed * min(excess / depths_kw[0], 1.0)
                weights[e, hours + hour] += signed * min(excess / depths_kw[1], 1.0)
    for e in range(n_edges - 1, -1, -1):
        own, above = weights[e], weights[parent[e]]
        for column in range(2 * hours):
            own[column] += above[column]
    return weights[:n_ports].T


@kernel
def _by_step(size: Array, relief: Array, notice_hours: Array, hold: Array) -> Array:
    """At each step, the values for the hour in which a notice given then takes effect."""
    hours, n_loads = size.shape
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
