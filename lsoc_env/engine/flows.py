"""The hour's flows in a batch of envs, each with its own outages and demand.

With PTDF[l] the intact grid's port flows for a unit drawn at load l, the intact flows are
no_load_flow + Σ_l served[l] · net_current[l] · PTDF[l]. Demand is the forecast plus a few error
factors, whose flows are known beforehand, so a step computes that sum as

    factor · (of_demand[day, hour, 0] + Σ_k error[k] · of_demand[day, hour, 1 + k]) + constant
    + Σ_controls change_kw · of_controls  −  Σ_{l cut off} net_current[l] · PTDF[l]

and multiplies only for the loads that an action or an outage changes. `outages.py` then corrects
these flows for the transformers that are open.

A control is a real number of kW that an action can change. In DC there is one for each controlled
load. In AC a customer's kW comes with its kvar and a source's without, so each has its own row.
"""

from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array, inlined, kernel, packed
from lsoc_env.base.memo import Memo
from lsoc_env.engine.buffers import HourBuffers, LoadBuffers
from lsoc_env.engine.flow_maps import Controls, FlowMaps, IntactFlows, as_real
from lsoc_env.engine.outages import Outages, PlainOutages, Rows, TiedOutages
from lsoc_env.engine.rows import FEW_ROWS, add_any_rows, add_row, add_rows
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import State

TRACE_KW = 1e-9  # what rounding leaves of a difference


class Phasors(NamedTuple):
    """The constants of `_net_currents`."""

    kvar_per_kva: Array  # (loads,)
    generation_kvar: Array  # (loads,)
    curtailable: Array  # (curtailable,) the loads
    kvar_per_kw: Array  # (curtailable,)


_maps: Memo[FlowMaps] = Memo(2)


class Flows:
    """Port flows for `batch` envs, under the outages that `outages.update` last gave them."""

    def __init__(self, problem: Problem, batch: int) -> None:
        self.maps = maps = _maps.get(problem.key, lambda: FlowMaps(problem))
        self._network = network = problem.network
        self.outages = (
            PlainOutages(network, batch)
            if maps.coupling is None
            else (TiedOutages if network.transfers else Outages)(network, maps.coupling, batch)
        )
        self._real = np.zeros(0, network.dtype).real.dtype
        if network.is_ac:
            loads = problem.contracts.load
            per_kva, generation, per_kw = network.per_kva, network.generation, network.per_kw[loads]
            self._phasors = packed(Phasors(-per_kva.imag, -generation.imag, loads, -per_kw.imag))

    def actual(self, rows: Rows, state: State, buffers: HourBuffers) -> None:
        """Write the buffers' `net_current` and `port_flow`, from the loads in them."""
        maps, loads, port_flow = self.maps, buffers.loads[:], buffers.port_flow
        if self._network.is_ac:
            _net_currents(self._phasors, loads, buffers.net_current)
        if not maps.complete:
            port_flow[:] = self.of_loads(rows, buffers.net_current)
            return
        now, served = (rows.envs, state.day, state.hour, state.error), self.outages.served
        flows = port_flow, port_flow.view(self._real)
        _actual(maps.intact, maps.controls, now, served, loads, buffers.net_current, *flows)
        self.outages.reroute(rows, port_flow)

    def forecast(self, rows: Rows, day: Array, hour: Array) -> Array:
        """(rows, ports) for the forecast of each row's day and hour, with nothing curtailed."""
        maps = self.maps
        if not maps.complete:
            return self.of_loads(rows, maps.forecast[day, hour])
        port_flow = np.empty((len(day), self._network.radial.n_ports), self._network.dtype)
        flows = port_flow, as_real(port_flow)
        _forecast(maps.intact, rows, day, hour, maps.forecast, self.outages.served, *flows)
        self.outages.reroute(rows, port_flow)
        return port_flow

    def of_loads(self, rows: Rows, net_current: Array) -> Array:
        """(rows, ports) where the loads draw `net_current` (rows, loads)."""
        port_flow = self.maps.spread(net_current * self._served(rows))
        port_flow += self._network.no_load_flow
        self.outages.reroute(rows, port_flow)
        return port_flow

    def of_changes(self, rows: Rows, more_current: Array) -> Array:
        """The change in the flows (rows, ports) where a few loads draw `more_current`."""
        if (by_load := self.maps.by_load) is None:
            port_flow = self.maps.spread(more_current * self._served(rows))
        else:
            more_current = more_current.astype(by_load.dtype, copy=False)
            port_flow = _sparse_product(rows[:], self.outages.served, more_current, by_load)
        self.outages.reroute(rows, port_flow)
        return port_flow

    def at_loads(self, rows: Rows, weights: Array, ptdf: Array, few_ports: bool = False) -> Array:
        """The transpose of `of_changes`, for some loads' intact `ptdf` (ports, loads).

        It overwrites the `weights` (rows, ports), and means nothing for a load that is cut off.
        """
        self.outages.reroute_adjoint(rows, weights)
        weights = weights.astype(ptdf.dtype, copy=False)
        return _over_used_ports(weights, rows.first, ptdf) if few_ports else weights @ ptdf

    def _served(self, rows: Rows) -> Array:
        return self.outages.served[rows.envs.repeat(np.diff(rows.first))]


@kernel
def _net_currents(phasors: Phasors, loads: LoadBuffers, net_current: Array) -> None:
    """net_current = net_load_kw − j · kvar. Sources give and take real power alone, so

    kvar = demand_kva · kvar_per_kva + (rebound_kw − shed_kw) · kvar_per_kw − generation_kvar
    """
    phasors, loads = Phasors(*phasors), LoadBuffers(*loads)
    kvar = np.empty(len(phasors.kvar_per_kva))
    for row, currents in enumerate(net_current):
        demand_kva, net_load_kw = loads.demand_kva[row], loads.net_load_kw[row]
        for load in range(len(kvar)):
            kvar[load] = demand_kva[load] * phasors.kvar_per_kva[load]
        for c, load in enumerate(phasors.curtailable):
            more_kw = loads.rebound_kw[row, c] - loads.shed_kw[row, c]
            kvar[load] += more_kw * phasors.kvar_per_kw[c]
        for load in range(len(kvar)):
            currents[load] = complex(net_load_kw[load], phasors.generation_kvar[load] - kvar[load])


@inlined
def _drop(
    flows: Array, served: Array, current: Array, stand_in: Array, of_stand_ins: Array
) -> None:
    """Take the loads that are cut off out of the intact grid's flows."""
    n_served = 0
    for load in range(len(served)):
        n_served += served[load]
    if n_served == len(served):
        return
    lost = np.zeros(len(of_stand_ins), current.dtype)
    for load in range(len(served)):
        if not served[load]:
            lost[stand_in[load]] += current[load]
    for at in range(len(lost)):
        if lost[at] != 0:
            add_row(flows, -lost[at], of_stand_ins[at])


@inlined
def _changes(controls: Controls, loads: LoadBuffers, row: int, change_kw: Array) -> None:
    n_customers, shed_kw, rebound_kw = controls.n_customers, loads.shed_kw, loads.rebound_kw
    demand_kw, net_load_kw = loads.demand_kw[row], loads.net_load_kw[row]
    for c in range(n_customers):
        change_kw[c] = rebound_kw[row, c] - shed_kw[row, c]
    for at, load in enumerate(controls.load):
        more_kw, c = net_load_kw[load] - demand_kw[load], controls.contract[at]
        if c >= 0:
            more_kw -= rebound_kw[row, c] - shed_kw[row, c]
            more_kw *= abs(more_kw) > TRACE_KW
        change_kw[n_customers + at] = more_kw


@kernel
def _actual(
    intact: IntactFlows,
    controls: Controls,
    now: tuple[Array, Array, Array, Array],
    served: Array,
    loads: LoadBuffers,
    net_current: Array,
    port_flow: Array,
    real_flow: Array,
) -> None:
    """The sum at the top of this file. `real_flow` is `as_real(port_flow)`."""
    of_demand, constant, of_controls, stand_in, of_stand_ins = intact
    controls, loads, (envs, day, hour, error) = Controls(*controls), LoadBuffers(*loads), now
    change_kw = np.empty((len(envs), len(of_controls)), real_flow.dtype)
    for row in range(len(envs)):
        _changes(controls, loads, row, change_kw[row])
    if len(envs) < FEW_ROWS:
        changed, changed_kw = np.empty(len(of_controls), np.int64), np.empty_like(change_kw[0])
        for row, kw in enumerate(change_kw):
            count, real_flow[row] = 0, 0
            for at in range(len(kw)):
                changed[count], changed_kw[count] = at, kw[at]
                count += kw[at] != 0
            add_rows(real_flow[row], changed_kw, of_controls, changed[:count])
    else:
        is_changed = np.zeros(len(of_controls), np.bool_)
        for kw in change_kw:
            for at in range(len(kw)):
                is_changed[at] |= kw[at] != 0
        if 2 * is_changed.sum() < len(is_changed):  # as when a look-ahead plays idle scenarios
            np.dot(change_kw[:, is_changed], of_controls[is_changed], real_flow)
        else:
            np.dot(change_kw, of_controls, real_flow)
    sizes, every = np.empty(of_demand.shape[2], real_flow.dtype), np.arange(of_demand.shape[2])
    for row, env in enumerate(envs):
        sizes[0] = factor = loads.factor[row]
        for k in range(error.shape[1]):
            sizes[1 + k] = factor * error[row, k]
        add_rows(real_flow[row], sizes, of_demand[day[row], hour[row]], every)
        add_row(real_flow[row], 1.0, constant)
        _drop(port_flow[row], served[env], net_current[row], stand_in, of_stand_ins)


@kernel
def _forecast(
    intact: IntactFlows,
    rows: Rows,
    day: Array,
    hour: Array,
    forecast: Array,
    served: Array,
    port_flow: Array,
    real_flow: Array,
) -> None:
    of_demand, constant, _, stand_in, of_stand_ins = intact
    for number, env in enumerate(rows.envs):
        for row in range(rows.first[number], rows.first[number + 1]):
            flows, of_forecast = real_flow[row], of_demand[day[row], hour[row], 0]
            for at in range(len(flows)):
                flows[at] = of_forecast[at] + constant[at]
            current = forecast[day[row], hour[row]]
            _drop(port_flow[row], served[env], current, stand_in, of_stand_ins)


@kernel
def _sparse_product(rows: Rows, served: Array, current: Array, by_load: Array) -> Array:
    """(current · served) @ by_load, reading only the rows that count."""
    rows, port_flow = Rows(*rows), np.zeros((len(current), by_load.shape[1]), by_load.dtype)
    changed, weights = np.empty(len(by_load), np.int64), np.empty(len(by_load), by_load.dtype)
    for number, env in enumerate(rows.envs):
        for row in range(rows.first[number], rows.first[number + 1]):
            count = 0
            for load, drawn in enumerate(current[row]):
                if drawn != 0 and served[env, load]:
                    changed[count], weights[count] = load, drawn
                    count += 1
            add_any_rows(port_flow[row], weights, by_load, changed[:count])
    return port_flow


@kernel
def _over_used_ports(weights: Array, first: Array, ptdf: Array) -> Array:
    """weights @ ptdf, leaving out the many ports at which an env has no weight."""
    found = np.zeros((len(weights), ptdf.shape[1]), weights.dtype)
    for env in range(len(first) - 1):
        block = weights[first[env] : first[env + 1]]
        weighted = np.zeros(weights.shape[1], np.bool_)
        for row in range(len(block)):
            for at in range(len(weighted)):
                weighted[at] |= block[row, at] != 0
        used = np.flatnonzero(weighted).astype(np.uint32)
        left = np.empty((len(block), len(used)), weights.dtype)
        right = np.empty((len(used), found.shape[1]), weights.dtype)
        for row in range(len(block)):
            for at, port in enumerate(used):
                left[row, at] = block[row, port]
        for at, port in enumerate(used):
            for c in range(right.shape[1]):
                right[at, c] = ptdf[port, c]
        if len(used):
            np.dot(left, right, found[first[env] : first[env + 1]])
    return found
