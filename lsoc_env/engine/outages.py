"""Each env's outages, as a small factor that is renewed when a feeder fails or returns.

This is the update of `flow/network.py` for a batch. With P the transfer factors, and x the
series impedances of the opened transformers K:

    S = (I − P[K, K]) diag(x)     is symmetric, and is kept as L Lᵀ
    z S = f[K] diag(x)            gives the transfers z for the intact grid's flows f
    f + z P[K]                    are the flows with K open

A factor depends on the feeders out alone, never on how they came about.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.typed import List

from lsoc_env.base.arrays import Array, inlined, kernel, packed
from lsoc_env.base.threads import one_blas_thread
from lsoc_env.engine.cholesky import factorise, solve
from lsoc_env.engine.rows import FEW_ROWS, add_any_rows
from lsoc_env.flow.network import Network
from lsoc_env.flow.radial import series_impedance

FEW_PER_FEEDER = 4  # rows with one feeder out, from which on a matrix product is quicker


class Rows(NamedTuple):
    """Rows `first[i]` to `first[i + 1]` of a matrix belong to the env `envs[i]`."""

    envs: Array
    first: Array

    @staticmethod
    def of(envs: Array, counts: Array | int = 1) -> "Rows":
        first = np.zeros(len(envs) + 1, np.int64)
        first[1:] = counts
        return Rows(envs, first.cumsum())


class OutageFactors(NamedTuple):
    """The transformers, sorted by feeder so that each feeder's part of P is one block."""

    first: Array  # (feeders + 1,) where each feeder's begin
    port: Array  # (transformers,)
    impedance: Array  # (transformers,)
    matrix: Array  # (transformers, ports) P
    port_feeder: Array  # (ports,)

    @staticmethod
    def of(network: Network) -> "OutageFactors":
        radial, impedance = network.radial, series_impedance(network.grid, network.is_ac)
        port = np.argsort(network.transformer_feeder, kind="stable")
        feeders = np.arange(len(network.grid.feeders.name) + 1)
        return OutageFactors(
            np.searchsorted(network.transformer_feeder[port], feeders),
            port.astype(np.uint32),  # an unsigned index needs no check for wrapping
            (impedance[radial.transformers[port]] / radial.at_head[port] ** 2).astype(
                network.dtype
            ),
            network.intact.block(len(network.loads) + port, network.dtype),
            radial.feeder[: radial.n_ports].astype(np.uint32),
        )


class Zones(NamedTuple):
    """The connected parts of the secondary. One is dark when all its transformers are open."""

    can_darken: Array  # (zones,)
    of_transformer: Array  # (transformers,) in the order of `OutageFactors`
    of_load: Array  # (loads,)
    load_feeder: Array  # (loads,) for those at primary voltage, else -1


class Outages:
    """The factors of `batch` envs, and which loads each of them still serves."""

    def __init__(self, network: Network, coupling: OutageFactors, batch: int) -> None:
        zones = Zones(
            network.can_darken,
            network.transformer_zone[coupling.port],
            network.load_zone,
            network.load_feeder,
        )
        self._zones, self._coupling = packed(zones), packed(coupling)
        self._factors = _no_factors(batch, coupling.matrix)
        self._out = np.full((batch, len(coupling.first) - 1), 2, np.uint8)  # equals no mask
        self._opened = np.zeros((batch, len(coupling.port)), bool)
        self._scratch = np.empty((2, 0, 0), network.dtype)
        self.served = np.ones((batch, len(network.loads)), bool)

    def update(self, envs: Array, out: Array) -> None:
        """Give these envs their feeders `out` (batch, feeders)."""
        if out.tobytes() == self._out.tobytes():
            return
        with one_blas_thread:
            _update(
                self._coupling,
                self._zones,
                envs,
                out,
                self._out,
                self._opened,
                self._factors,
                self.served,
            )

    def reroute(self, rows: Rows, port_flow: Array) -> None:
        """Turn the intact grid's flows (rows, ports) into those under each env's outages."""
        if len(port_flow) > self._scratch.shape[1]:  # fresh memory for each call costs page faults
            self._scratch = np.empty((2, *port_flow.shape), self._scratch.dtype)
        _reroute(
            self._coupling,
            rows[:],
            self._out,
            self._opened,
            self._factors,
            port_flow,
            self._scratch,
        )

    def reroute_adjoint(self, rows: Rows, weights: Array) -> None:
        """The transpose of `reroute`: turn weights (rows, ports) into those on intact flows."""
        _reroute_adjoint(self._coupling, rows[:], self._out, self._opened, self._factors, weights)


class TiedOutages(Outages):
    """Where ties pick up some of the feeders that are out. Only the others are opened."""

    def __init__(self, network: Network, coupling: OutageFactors, batch: int) -> None:
        assert network.transfers is not None
        super().__init__(network, coupling, batch)
        self._transfers, self._ends = network.transfers, np.full(self._out.shape, -1)

    def update(self, envs: Array, out: Array) -> None:
        ends = self._transfers.ends(out)
        self._ends[envs] = ends[envs]
        super().update(envs, out & (ends < 0))

    def reroute(self, rows: Rows, port_flow: Array) -> None:
        super().reroute(rows, port_flow)
        self._transfers.reroute(self._ends[rows.envs.repeat(np.diff(rows.first))], port_flow)

    def reroute_adjoint(self, rows: Rows, weights: Array) -> None:
        self._transfers.reroute_adjoint(self._ends[rows.envs.repeat(np.diff(rows.first))], weights)
        super().reroute_adjoint(rows, weights)


class PlainOutages:
    """`Outages` for a grid too large for P to be kept: `Network`'s solves, env by env."""

    def __init__(self, network: Network, batch: int) -> None:
        self._network = network
        self._out = np.zeros((batch, len(network.grid.feeders.name)), bool)
        self.served = np.ones((batch, len(network.loads)), bool)

    def update(self, envs: Array, out: Array) -> None:
        for env in envs:
            self._out[env], self.served[env] = out[env], self._network.served(out[env])

    def reroute(self, rows: Rows, port_flow: Array) -> None:
        for env, block in zip(rows.envs, np.split(port_flow, rows.first[1:-1]), strict=True):
            block[:] = self._network.reroute(self._out[env], block)

    def reroute_adjoint(self, rows: Rows, weights: Array) -> None:
        for env, block in zip(rows.envs, np.split(weights, rows.first[1:-1]), strict=True):
            block[:] = self._network.reroute_adjoint(self._out[env], block)


@kernel
def _no_factors(batch: int, like: Array) -> Any:
    factors = List()
    for _ in range(batch):
        factors.append(np.empty((0, 0), like.dtype))
    return factors


@inlined
def _transformers_out(out: Array, first: Array) -> Array:
    """The transformers of the feeders that are out, in rising order."""
    found, count = np.empty(first[-1], np.uint32), 0
    for feeder in range(len(out)):
        for at in range(first[feeder], first[feeder + 1] if out[feeder] else 0):
            found[count] = at
            count += 1
    return found[:count]


@kernel
def _update(
    coupling: OutageFactors,
    zones: Zones,
    envs: Array,
    out: Array,
    known: Array,
    opened: Array,
    factors: Any,
    served: Array,
) -> None:
    """Renew the last four for each env whose feeders `out` differ from the `known` ones."""
    first, port, impedance, matrix, port_feeder = coupling
    can_darken, zone, load_zone, load_feeder = zones
    for env in envs:
        changed = False
        for feeder in range(out.shape[1]):
            changed |= known[env, feeder] != out[env, feeder]
        if not changed:
            continue
        dark = can_darken.copy()
        for at in range(len(port)):
            dark[zone[at]] &= out[env, port_feeder[port[at]]]
        for load, feeder in enumerate(load_feeder):
            served[env, load] = not (dark[load_zone[load]] or (feeder >= 0 and out[env, feeder]))
        # One transformer to each dark zone stays in, idle, or S would be singular.
        gone = _transformers_out(out[env], first)
        for at in gone:
            opened[env, at], dark[zone[at]] = not dark[zone[at]], False
        s = np.zeros((len(gone), len(gone)), matrix.dtype)
        ports, x = np.empty(len(gone), np.uint32), np.empty(len(gone), matrix.dtype)
        for i, at in enumerate(gone):
            ports[i], x[i] = port[at], impedance[at] * opened[env, at]
        for i, at in enumerate(gone):
            row = matrix[at]
            for j in range(i + 1 if x[i] else 0):
                s[i, j] = -row[ports[j]] * x[j]
            s[i, i] += impedance[at]
        factorise(s)
        factors[env] = s
        for feeder in range(out.shape[1]):
            known[env, feeder] = out[env, feeder]


@kernel
def _reroute(
    coupling: OutageFactors,
    rows_of: Rows,
    out: Array,
    opened: Array,
    factors: Any,
    port_flow: Array,
    scratch: Array,
) -> None:
    first, port, impedance, matrix, port_feeder = coupling
    envs, first_row = rows_of
    transfers = scratch[0]  # (rows, transformers), set for the feeders that are out
    few = len(port_flow) < FEW_ROWS
    for number, env in enumerate(envs):
        gone, lower = _transformers_out(out[env], first), factors[env]
        begin, end = first_row[number], first_row[number + 1]
        z = np.empty((end - begin, len(gone)), matrix.dtype)
        for row in range(begin, end):
            for i, at in enumerate(gone):
                z[row - begin, i] = port_flow[row, port[at]] * impedance[at] * opened[env, at]
        solve(lower, z)
        for row in range(begin, end):
            if few:
                add_any_rows(port_flow[row], z[row - begin], matrix, gone)
            for i, at in enumerate(gone):
                transfers[row, at] = z[row - begin, i]

    # With many rows, one product for each feeder serves all those in which it is out.
    rows, every = np.empty(len(port_flow), np.int64), np.arange(0 if few else len(port))
    for feeder in range(0 if few else out.shape[1]):
        count, begin, end = 0, first[feeder], first[feeder + 1]
        for number, env in enumerate(envs):
            for row in range(first_row[number], first_row[number + 1] if out[env, feeder] else 0):
                rows[count] = row
                count += 1
        if begin == end:
            continue
        if count < FEW_PER_FEEDER:
            for row in rows[:count]:
                add_any_rows(port_flow[row], transfers[row, begin:end], matrix, every[begin:end])
            continue
        transferred, moved = np.empty((count, end - begin), matrix.dtype), scratch[1, :count]
        for i in range(count):
            for j in range(end - begin):
                transferred[i, j] = transfers[rows[i], begin + j]
        np.dot(transferred, matrix[begin:end], moved)
        for i in range(count):
            flows, more = port_flow[rows[i]], moved[i]
            for at in range(len(flows)):
                flows[at] += more[at]

    for number, env in enumerate(envs):  # rounding would leave a trace on the dead feeders
        for flows in port_flow[first_row[number] : first_row[number + 1]]:
            for feeder in range(out.shape[1]):
                for at in range(first[feeder], first[feeder + 1] if out[env, feeder] else 0):
                    flows[port[at]] = 0
            for at in range(len(port), len(flows)):
                flows[at] *= not out[env, port_feeder[at]]


@kernel
def _reroute_adjoint(
    coupling: OutageFactors,
    rows: Rows,
    out: Array,
    opened: Array,
    factors: Any,
    port_weights: Array,
) -> None:
    """w[K] = diag(x) S⁻¹ P[K] w, once the weights w on dead feeders are set to 0."""
    first, port, impedance, matrix, port_feeder = coupling
    envs, first_row = rows
    for number, env in enumerate(envs):
        weights = port_weights[first_row[number] : first_row[number + 1]]
        gone, lower = _transformers_out(out[env], first), factors[env]
        # Only overloads have a weight, so few ports do.
        weighted = np.zeros(len(port_feeder), np.bool_)
        for row in range(len(weights)):
            for at in range(len(port_feeder)):
                weighted[at] |= weights[row, at] != 0
        for at, feeder in enumerate(port_feeder):
            if weighted[at] and out[env, feeder]:
                weighted[at] = False
                for row in range(len(weights)):
                    weights[row, at] = 0
        used = np.flatnonzero(weighted).astype(np.uint32)
        if not len(used) or not len(gone):
            continue
        coupled = np.empty((len(gone), len(used)), matrix.dtype)
        for i, at in enumerate(gone):
            line, is_open = matrix[at], opened[env, at]
            for j, other in enumerate(used):
                coupled[i, j] = line[other] * is_open
        nonzero = np.empty((len(weights), len(used)), matrix.dtype)
        for row in range(len(weights)):
            for j, other in enumerate(used):
                nonzero[row, j] = weights[row, other]
        gains = nonzero @ coupled.T
        solve(lower, gains)
        for row in range(len(weights)):
            for i, at in enumerate(gone):
                weights[row, port[at]] = gains[row, i] * impedance[at]
