"""Shedding load at named loads, until every transformer keeps to its thermal limits.

A transformer over its limit sheds at the loads that it supplies most, in that order. Load goes at
its own power factor. Where a transformer is overloaded by export, the generation behind it is
turned down in the same way: that is spilled energy, not lost load.

A round plans on the intact grid's PTDF, with the shares of dead transformers passed on to the live:

    share[l, t] = |PTDF[l, t]| / Σ_live |PTDF[l, ·]|
    flow[t]    −= share[l, t] · per_kw[l] · cut_kw[l]

The true flows are then solved again, and another round follows while any is over its tolerance.

Neighbours relieve each other, so the total stays near the least if the worst go first. A round
therefore lowers all overloads to a common level, in steps. The more feeders are dead, the rougher
the estimate is, and the more rounds there are that only halve the largest overload.

Vehicles and sources move real power alone, so a load can be left with kvar that no more shedding
removes. Where a round finds nothing to shed, those go: see `_drop_kvar`.
"""

import math
from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array, inlined, kernel, packed
from lsoc_env.engine.buffers import HourBuffers
from lsoc_env.engine.flows import TRACE_KW, Flows
from lsoc_env.engine.outages import Rows
from lsoc_env.engine.rows import magnitude
from lsoc_env.engine.shares import FOLLOWED_SHARE, Supplied, Suppliers, shares_of
from lsoc_env.model.part import Hour
from lsoc_env.model.problem import Problem
from lsoc_env.model.thermal_limit import Limits, SheddingHeat

# A round counts on this much relief for a kW. Less is too uncertain to shed by; the next will tell.
LEAST_RELIEF = 0.1
LEAST_COSINE = 0.05  # between a load's current and the flow, for shedding it to be of use
LEVELS = (0.75, 0.55, 0.4, 0.27, 0.17, 0.1, 0.05, 0.02, 0.0)  # of the largest overload in a round
# With the share d of the feeders dead, the first ⌈HALVINGS · (d − TRUSTED_DEAD)⌉ rounds go halfway.
HALVINGS, TRUSTED_DEAD = 8, 0.2
# Each round after the first full one aims lower by this share of the little that is left, to end.
OVERSHOOT, MOST_BELOW = 0.4, 0.01  # but never by more than this share of the limit
MOST_ROUNDS = 100


class Mesh(NamedTuple):
    """What else a round needs to know of the network."""

    feeder: Array  # (transformers,)
    transformer_zone: Array  # (transformers,)
    load_zone: Array  # (loads,)
    per_kw: Array  # (loads,) the current of a kW of demand


class Round(NamedTuple):
    """The arrays of a round, a row for each env."""

    dead: Array  # (feeders,)
    port_flow: Array  # (ports,)
    net_load_kw: Array  # (loads,) and the next three are lowered or raised by what is shed
    net_current: Array
    lost_kw: Array
    overheated_kwh: Array
    spilled_kwh: Array


class Shedding:
    """For the envs of `buffers`, whose port flows it changes."""

    def __init__(
        self, problem: Problem, heat: SheddingHeat, flows: Flows, buffers: HourBuffers
    ) -> None:
        network, self._heat, self._flows, self._buffers = problem.network, heat, flows, buffers
        self._suppliers, self._supplied = map(packed, shares_of(network))
        per_kw = network.per_kw.astype(network.dtype)
        self._mesh = packed(Mesh(heat.feeder, network.transformer_zone, network.load_zone, per_kw))
        self._limits = Limits(*np.empty((2, len(buffers.port_flow), len(heat.feeder)), np.float32))
        self._each = np.arange(len(buffers.port_flow) + 1)

    def run(self, hour: Hour) -> None:
        buffers, limits = self._buffers, self._limits
        envs = self._heat.over_limits(hour, buffers.port_flow, limits)
        if not len(envs):
            return
        arrays = Round(
            dead=hour.core.dead,
            port_flow=buffers.port_flow,
            net_load_kw=hour.net_load_kw,
            net_current=buffers.net_current,
            lost_kw=buffers.loads.lost_kw,
            overheated_kwh=hour.tally["overheated_kwh"],
            spilled_kwh=hour.tally["spilled_kwh"],
        )[:]
        for number in range(MOST_ROUNDS):
            change = _plan(
                self._suppliers, self._supplied, self._mesh, envs, limits.allowed, number, arrays
            )
            moved = self._flows.of_changes(Rows(envs, self._each[: len(envs) + 1]), change)
            envs = _still_over(envs, moved, limits.tolerated, buffers.port_flow, number)
            if not len(envs):
                return


@inlined
def _live_share(suppliers: Suppliers, feeder: Array, dead: Array, load: int) -> float:
    """Σ_live of the load's shares. Those too small to be followed are dead as often as any."""
    total = live = 0.0
    for at in range(suppliers.first[load], suppliers.first[load + 1]):
        total += suppliers.share[at]
        live += suppliers.share[at] * (not dead[feeder[suppliers.transformer[at]]])
    return live + max(1 - total, FOLLOWED_SHARE) * (1 - dead.mean())


@inlined
def _current_shed(mesh: Mesh, net_kw: Array, load: int) -> complex:
    """For a kW: a customer's at its power factor, or the reverse of a source's."""
    return mesh.per_kw[load] if net_kw[load] > 0 else mesh.per_kw.dtype.type(-1)


@inlined
def _shed_in_zone(
    mesh: Mesh, t: int, direction: complex, excess: float, net_kw: Array, cut_kw: Array
) -> None:
    """Take `excess` from all the loads on the transformer's secondary, each by the same share."""
    left_kw = np.zeros(len(net_kw))
    for load in range(len(net_kw)):
        cosine = (direction * _current_shed(mesh, net_kw, load)).real
        if mesh.load_zone[load] == mesh.transformer_zone[t] and cosine >= LEAST_COSINE:
            left_kw[load] = max(abs(net_kw[load]) - cut_kw[load], 0.0)
    share = excess / max(left_kw.sum(), excess)
    for load in range(len(net_kw)):
        cut_kw[load] += share * left_kw[load]


@inlined
def _choose(
    suppliers: Suppliers,
    supplied: Supplied,
    mesh: Mesh,
    dead: Array,
    net_kw: Array,
    flow: Array,
    over: Array,
    goal: Array,
    last_level: float,
) -> Array:
    """The kW (loads,) to shed, for the transformers `over` to fall toward their `goal`.

    It updates `flow` by the estimate at the top of this file.
    """
    cut_kw, live = np.zeros(len(net_kw)), np.zeros(len(net_kw))
    largest = 0.0  # `over` is empty where a flow is over its limit by rounding alone
    for number, t in enumerate(over):
        largest = max(largest, magnitude(flow[t]) / goal[number] - 1)
    for level in LEVELS:
        for number, t in enumerate(over):
            size = magnitude(flow[t])
            excess = size - goal[number] * (1 + max(level, last_level) * largest)
            if excess <= 0:
                continue
            direction = np.conj(flow[t]) * (1 / size)
            for at in range(supplied.first[t], supplied.first[t + 1]):
                load = supplied.load[at]
                per_kw, left_kw = (
                    _current_shed(mesh, net_kw, load),
                    abs(net_kw[load]) - cut_kw[load],
                )
                cosine = (direction * per_kw).real
                if left_kw <= 0 or cosine < LEAST_COSINE:
                    continue
                if not live[load]:
                    live[load] = _live_share(suppliers, mesh.feeder, dead, load)
                share, scale = supplied.share[at], 1 / live[load]
                relief_per_kw = max(share * scale * cosine, LEAST_RELIEF)
                kw = min(excess / relief_per_kw, left_kw)
                cut_kw[load] += kw
                current = flow.dtype.type(per_kw * (kw * scale))
                for entry in range(suppliers.first[load], suppliers.first[load + 1]):
                    flow[suppliers.transformer[entry]] -= suppliers.share[entry] * current
                flow[t] = np.conj(direction) * (size := size - kw * relief_per_kw)
                excess = excess - kw * relief_per_kw if kw == left_kw else 0.0
                if excess <= 0:
                    break
            if excess > 0:  # so much is out that it supplies loads far from it
                _shed_in_zone(mesh, t, direction, excess, net_kw, cut_kw)
                flow[t] -= np.conj(direction) * excess
    return cut_kw


@inlined
def _drop_kvar(mesh: Mesh, arrays: Round, env: int, change: Array) -> None:
    """No load draws kvar without kW, and none gives kvar because more was shed than it drew."""
    current = arrays.net_current[env]
    for load in range(len(current)):
        is_reversed = arrays.lost_kw[env, load] and current[load].imag * mesh.per_kw[load].imag < 0
        if is_reversed or arrays.net_load_kw[env, load] == 0:
            change[load] = current[load].real - current[load]
            current[load] = current[load].real


@kernel
def _plan(
    suppliers: Suppliers,
    supplied: Supplied,
    mesh: Mesh,
    envs: Array,
    allowed: Array,
    rounds_done: int,
    arrays: Round,
) -> Array:
    """Shed for one round. Returns the change in the loads' currents (envs, loads)."""
    suppliers, supplied = Suppliers(*suppliers), Supplied(*supplied)
    mesh, arrays = Mesh(*mesh), Round(*arrays)
    changes = np.zeros((len(envs), len(mesh.per_kw)), mesh.per_kw.dtype)
    over, goal = np.empty(len(mesh.feeder), np.int64), np.empty(len(mesh.feeder))
    for number, env in enumerate(envs):
        flow, most, net_kw = arrays.port_flow[env].copy(), allowed[env], arrays.net_load_kw[env]
        dead, count = arrays.dead[env], 0
        past_halving = rounds_done - max(math.ceil(HALVINGS * (dead.mean() - TRUSTED_DEAD)), 0)
        last_level = 0.5 if past_halving < 0 else 0.0
        overshoot = OVERSHOOT * max(past_halving, 0)
        for t in range(len(most)):
            if flow[t].real ** 2 + flow[t].imag ** 2 > most[t] ** 2:
                below = min(overshoot * (magnitude(flow[t]) - most[t]), MOST_BELOW * most[t])
                over[count], goal[count] = t, max(most[t] - below, TRACE_KW)
                count += 1
        cut_kw = _choose(
            suppliers, supplied, mesh, dead, net_kw, flow, over[:count], goal, last_level
        )
        if rounds_done and not cut_kw.any():
            _drop_kvar(mesh, arrays, env, changes[number])
        for load in range(len(cut_kw)):
            if not cut_kw[load]:
                continue
            before_kw, kw = net_kw[load], min(cut_kw[load], abs(net_kw[load]))
            changes[number, load] = -kw * _current_shed(mesh, net_kw, load)
            if before_kw > 0:
                arrays.lost_kw[env, load] += kw
                arrays.overheated_kwh[env] += kw
            else:
                arrays.spilled_kwh[env] += kw
            arrays.net_current[env, load] += changes[number, load]
            net_kw[load] = before_kw - np.sign(before_kw) * kw  # in DC, these two are one array
    return changes


@kernel
def _still_over(
    envs: Array, moved: Array, tolerated: Array, port_flow: Array, rounds_done: int
) -> Array:
    """Add `moved` to these envs' flows. Returns those still over, where another round may help."""
    found, count = np.empty(len(envs), np.int64), 0
    for number, env in enumerate(envs):
        flows, more, most, is_over, has_moved = port_flow[env], moved[number], tolerated[env], 0, 0
        for port in range(len(flows)):
            flows[port] += more[port]
        for t in range(len(most)):
            is_over += flows[t].real ** 2 + flows[t].imag ** 2 > most[t] ** 2
            has_moved += more[t] != 0
        found[count] = env
        count += is_over > 0 and (has_moved > 0 or rounds_done == 0)
    return found[:count]
