"""Per-load features: how much penalty a load's curtailment would relieve, for what it costs."""

from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array, kernel, packed
from lsoc_env.base.threads import one_blas_thread
from lsoc_env.engine.flows import Flows
from lsoc_env.engine.outages import Rows
from lsoc_env.model.objective import SLOPE, THRESHOLD, CostCurves
from lsoc_env.model.problem import Problem

FEATURES = ("demand", "relief", "relief_deep", "relief_ahead")
RELIEF_BOUND = 8.0
# How far a curtailment is supposed to lower a flow, in mean curtailable loads: light and deep.
DEPTHS = (0.1, 0.4)
STEPS_AHEAD = 13  # computed at once, since outages seldom change and BLAS likes many rows
ROWS_AT_ONCE = 200  # few enough to stay in the processor's cache


def relative_demand(problem: Problem) -> tuple[Array, float]:
    """The curtailable loads' forecast (days, hours, curtailable) over its mean, and that mean."""
    kva = problem.demand.forecast_kva[:, :, problem.contracts.load]
    typical_kva = max(float(kva.mean()), 1e-9)
    return np.ascontiguousarray(kva / typical_kva), typical_kva


class Curtailable(NamedTuple):
    """What the features need to know of each curtailable load."""

    load: Array
    size: Array  # (days, hours, curtailable) from `relative_demand`
    per_cost: Array  # the kW shed for a unit of revenue lost
    notice_hours: Array
    dwell_hours: Array


class KeptFeatures(NamedTuple):
    """Each env's features for the next steps, and the situation that they are for."""

    out: Array  # (batch, feeders)
    day: Array  # (batch,)
    first_hour: Array  # (batch,)
    table: Array  # (batch, steps, 4 · curtailable)


class Horizons(NamedTuple):
    """A row for each hour that some envs look at. `first[i]` is the first row of the i-th env."""

    first: Array
    day: Array  # (rows,)
    hour: Array  # (rows,)


class Relief:
    """Features from the forecast, with no curtailment and no further failure.

        weight[edge] = conj(flow) / |flow| · Σ_steps slope · min([|flow| − threshold]⁺ / depth, 1)
        relief[load] = per_cost · Re Σ_edges weight[edge] · ∂flow[edge] / ∂demand_kw[load]

    So an edge counts with its mean penalty per kW over a drop of `depth` in its flow, and one pass
    backward through the network serves all loads. An env keeps its next steps' features until its
    outages change.
    """

    def __init__(self, problem: Problem, flows: Flows, batch: int) -> None:
        self._problem, self._flows, contracts = problem, flows, problem.contracts
        size, typical_kva = relative_demand(problem)
        lost = problem.margin[contracts.load].clip(min=1e-3)
        per_cost = problem.grid.loads.power_factor[contracts.load] / lost
        dwell_hours = contracts.dwell_hours[:, 1].clip(max=problem.hours)
        self._curtailable = packed(
            Curtailable(contracts.load, size, per_cost, contracts.notice_hours, dwell_hours)
        )
        self._curves, self._parent = (
            packed(problem.costs.curves()),
            problem.network.radial.parent.copy(),
        )
        self._depths_kw = typical_kva * np.array(DEPTHS)
        # A step's features are about these hours after it.
        self._soonest = int(contracts.notice_hours.min())
        self._latest = int((contracts.notice_hours + dwell_hours).max())
        steps = min(STEPS_AHEAD, problem.hours + 1)
        self._kept = KeptFeatures(
            out=np.zeros((batch, len(problem.grid.feeders.name)), bool),
            day=np.full(batch, -1),
            first_hour=np.zeros(batch, np.int64),
            table=np.zeros((batch, steps, len(FEATURES) * len(contracts)), np.float32),
        )

    def fill(self, envs: Array, day: Array, hour: Array, out: Array, flat: Array) -> None:
        """Write these envs' features into the last columns of `flat`."""
        kept = self._kept
        stale = _copy_kept(kept[:], envs, day, hour, out, flat)
        if not len(stale):
            return
        steps = kept.table.shape[1]
        at_once = max(1, ROWS_AT_ONCE // steps)
        with one_blas_thread:
            for first in range(0, len(stale), at_once):
                some = stale[first : first + at_once]
                kept.table[some] = self.table(some, day, hour, out, steps)
        kept.out[stale], kept.day[stale] = out[stale], day[stale]
        kept.first_hour[stale] = hour[stale]
        _copy_kept(kept[:], stale, day, hour, out, flat)

    def table(self, envs: Array, day: Array, hour: Array, out: Array, steps: int) -> Array:
        """(envs, steps, 4 · curtailable) from each env's `hour` on, while its outages last."""
        flows, day, hour = self._flows, day[envs], hour[envs]
        table = np.zeros(
            (len(envs), steps, len(FEATURES), len(self._problem.contracts)), np.float32
        )
        ahead = _hours_ahead(
            day, hour + self._soonest, hour + (steps - 1 + self._latest), self._problem.hours
        )
        flows.outages.update(envs, out)
        port_flow = flows.forecast(Rows(envs, ahead.first), ahead.day, ahead.hour)
        if len(port_flow):
            edge_flow, n_ports = self._problem.network.edge_flows(port_flow), port_flow.shape[1]
            weights = _weights(self._curves, self._parent, self._depths_kw, edge_flow, n_ports)
            rows = Rows(envs, 2 * ahead.first)
            relief = flows.at_loads(rows, weights, flows.maps.by_contract, few_ports=True).real
            _by_step(self._curtailable, relief, envs, hour, ahead, flows.outages.served, table)
        return table.reshape(len(envs), steps, -1)


@kernel
def _copy_kept(
    kept: KeptFeatures, envs: Array, day: Array, hour: Array, out: Array, flat: Array
) -> Array:
    """Copy the features that are at hand, and return the envs that lack them."""
    known_out, known_day, known_from, table = kept
    stale, count = np.empty(len(envs), np.int64), 0
    for env in envs:
        step = hour[env] - known_from[env]
        known = day[env] == known_day[env] and 0 <= step < table.shape[1]
        for feeder in range(out.shape[1]):
            known &= out[env, feeder] == known_out[env, feeder]
        if known:
            found, row = table[env, step], flat[env, -table.shape[2] :]
            for i in range(len(row)):
                row[i] = found[i]
        stale[count] = env
        count += not known
    return stale[:count]


@kernel
def _hours_ahead(day: Array, start: Array, end: Array, hours: int) -> Horizons:
    """Each env's hours from `start` to `end`, within the episode's `hours`."""
    first = np.zeros(len(day) + 1, np.int64)
    for env in range(len(day)):
        first[env + 1] = first[env] + max(min(end[env], hours) - start[env], 0)
    days, ahead = np.empty(first[-1], np.int64), np.empty(first[-1], np.int64)
    for env in range(len(day)):
        for row in range(first[env], first[env + 1]):
            days[row], ahead[row] = day[env], start[env] + row - first[env]
    return Horizons(first, days, ahead)


@kernel
def _weights(
    curves: CostCurves, parent: Array, depths_kw: Array, edge_flow: Array, n_ports: int
) -> Array:
    """(2 · rows, ports): the penalty saved per kW less at each port, light and deep in turn."""
    _, free_kw, first_step, steps = curves
    n_edges, weights = len(parent), np.empty((2 * len(edge_flow), n_ports), edge_flow.dtype)
    # The last entry stands for all above the feeders.
    light, deep = np.empty(n_edges + 1, weights.dtype), np.empty(n_edges + 1, weights.dtype)
    per_light, per_deep = 1 / depths_kw[0], 1 / depths_kw[1]
    for row, flows in enumerate(edge_flow):
        light[:], deep[:], highest = 0, 0, 0
        for edge, flow in enumerate(flows):
            if abs(flow) > free_kw[edge]:
                highest = edge
                for step in range(first_step[edge], first_step[edge + 1]):
                    excess_kw = abs(flow) - steps[step, THRESHOLD]
                    if excess_kw <= 0:
                        break
                    slope = steps[step, SLOPE] * (np.conj(flow) / abs(flow))
                    light[edge] += slope * min(excess_kw * per_light, 1.0)
                    deep[edge] += slope * min(excess_kw * per_deep, 1.0)
        for edge in range(highest if highest >= n_ports else -1, -1, -1):  # down from any fork
            light[edge] += light[parent[edge]]
            deep[edge] += deep[parent[edge]]
        for port in range(n_ports):
            weights[2 * row, port], weights[2 * row + 1, port] = light[port], deep[port]
    return weights


@kernel
def _by_step(
    curtailable: Curtailable,
    relief: Array,
    envs: Array,
    now: Array,
    horizons: Horizons,
    served: Array,
    table: Array,
) -> None:
    """At each step, the values for the hour in which a notice given then takes effect."""
    load, size, per_cost, notice_hours, dwell_hours = curtailable
    first, day, hours = horizons
    for number, env in enumerate(envs):
        for row in range(first[number], first[number + 1]):
            for c in range(len(load)):
                step = hours[row] - notice_hours[c] - now[number]
                if not 0 <= step < table.shape[1]:
                    continue
                last, ahead = min(row + dwell_hours[c], first[number + 1]), 0.0
                for later in range(2 * row, 2 * last):
                    ahead += relief[later, c]
                scale, found = per_cost[c] * served[env, load[c]], table[number, step]
                found[0, c] = size[day[row], hours[row], c]
                found[1, c] = min(max(scale * relief[2 * row, c], 0.0), RELIEF_BOUND)
                found[2, c] = min(max(scale * relief[2 * row + 1, c], 0.0), RELIEF_BOUND)
                found[3, c] = min(max(scale * ahead / (2 * (last - row)), 0.0), RELIEF_BOUND)
