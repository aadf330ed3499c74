"""Linear flow on the full network, in DC or AC, with any feeders out.

Opening the transformers K equals leaving them in and adding transfers z across them that cancel
what they carry. With P the port flows per transfer, z = f[K] (I − P[K, K])⁻¹ and the flows
become f + z P[K]. So an outage costs one small inverse, never a new factorisation. This is the
method of line outage distribution factors (LODF), for several branches at once.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array, fields, frozen
from lsoc_env.base.cache import on_disk
from lsoc_env.base.memo import Memo
from lsoc_env.flow.ptdf import DenseSensitivity, SparseSensitivity
from lsoc_env.flow.radial import Radial, build_radial, sum_down, sum_up
from lsoc_env.flow.ties import Transfers
from lsoc_env.grid.graph import components
from lsoc_env.grid.model import BASE_KVA, CABLE, SECONDARY, Grid

DENSE_BYTES = 160_000_000  # the largest sensitivity matrix that is kept; see docs/performance.md
OUTAGE_CACHE_BYTES = 64_000_000


class Outage(NamedTuple):
    """What a set of feeders out does to the network."""

    opened: Array  # the transformers K
    dropped: Array  # the loads left without a source
    inverse: Array  # (I − P[K, K])⁻¹


class Network:
    """Flows for a grid, toward the loads. `out` is a mask over the feeders.

    A flow or a load is real power in kW in DC, and a complex current in kVA at 1 pu in AC. A kW
    from a source is the current 1, and a kW of a customer's demand is the current `per_kw`.
    """

    def __init__(self, grid: Grid, is_ac: bool = False) -> None:
        self.grid, self.is_ac, loads = grid, is_ac, grid.loads
        stored = on_disk("topologies", (grid.key, is_ac), lambda: _topology(grid, is_ac))
        self._zone = stored.pop("zone")
        self.radial = radial = Radial(**stored)
        #: Of the flows in a step. Single precision makes complex ones as quick as real ones.
        self.dtype = np.dtype(np.complex64 if is_ac else np.float64)
        self.loads = np.arange(len(grid.loads.name))
        n_inputs = len(self.loads) + len(radial.transformers)
        dense = (16 if is_ac else 8) * n_inputs * radial.n_ports <= DENSE_BYTES
        self.intact = (DenseSensitivity if dense else SparseSensitivity)(grid, radial, is_ac)
        #: (loads,) what each draws for a kVA and for a kW of its demand, and what it generates.
        self.per_kva = loads.power_factor
        self.per_kw: Array = np.ones(len(loads.kw))
        self.generation = loads.generation_kw
        self.no_load_flow = np.zeros(radial.n_ports)
        if is_ac:
            self.per_kva = np.exp(-1j * np.arctan2(loads.kvar, loads.kw))
            self.per_kw = 1 - 1j * np.divide(
                loads.kvar, loads.kw, 0.0 * loads.kw, where=loads.kw > 0
            )
            self.generation = loads.generation_current
            self.no_load_flow = on_disk(
                "no-load-flows", (grid.key,), lambda: {"flow": self.intact.no_load_flows()}
            )["flow"]
        self.transformer_feeder = grid.feeders.of_branch[radial.transformers]
        self.transformer_zone = self._zone[grid.branches.end[radial.transformers]]
        self.load_feeder = grid.feeders.of_bus[grid.loads.bus]
        self.load_zone = self._zone[grid.loads.bus]
        # A zone that something other than a feeder supplies never goes dark.
        supply = (grid.feeders.of_branch < 0) & (grid.feeders.kind != SECONDARY)
        self.can_darken = np.zeros(self._zone.max() + 1, bool)
        self.can_darken[self.transformer_zone] = True
        self.can_darken[self._zone[np.r_[grid.branches.end[supply], grid.sources.bus]]] = False
        self._outages: Memo[Outage] = Memo(
            OUTAGE_CACHE_BYTES, lambda outage: outage.inverse.nbytes + 1000
        )
        self.transfers = None
        if grid.open_points is not None:
            nominal = self.net_load(loads.kva) if is_ac else loads.kw - loads.generation_kw
            self.transfers = Transfers(
                grid, radial, self.intact.spread(self.loads, nominal[None])[0]
            )
        for value in [
            *vars(self).values(),
            *vars(self.intact).values(),
        ]:  # policies can reach these
            if isinstance(value, np.ndarray):
                frozen(value)

    def net_load(self, kva: Array) -> Array:
        """What loads with this demand (..., loads) draw from the grid."""
        return np.asarray(kva * self.per_kva - self.generation)

    def dead(self, out: Array) -> Array:
        """Of the feeders `out` (..., feeders), those that no tie picks up."""
        if self.transfers is None:
            return out
        return out & (self.transfers.ends(out.reshape(-1, out.shape[-1])).reshape(out.shape) < 0)

    def _ends(self, out: Array, rows: int) -> Array:
        assert self.transfers is not None
        return self.transfers.ends(out[None]).repeat(rows, 0)

    def across_ties(self, out: Array, port_flow: Array) -> Array:
        """The same port flows (batch, ports), with those of the ties' ends set."""
        if self.transfers:
            self.transfers.reroute(self._ends(out, len(port_flow)), port_flow)
        return port_flow

    def dark_zones(self, out: Array) -> Array:
        """A mask over the connected parts of the secondary: those with no transformer left."""
        dark = self.can_darken.copy()
        dark[self.transformer_zone[~self.dead(out)[self.transformer_feeder]]] = False
        return dark

    def disconnect(self, out: Array) -> tuple[Array, Array]:
        """The transformers to open, and the loads dropped."""
        dark, dead = self.dark_zones(out), self.dead(out)
        opened = dead[self.transformer_feeder]
        # One transformer to each dark zone stays in, idle, or the inverse would not exist.
        into_dark = np.flatnonzero(opened & dark[self.transformer_zone])
        opened[
            list(dict(zip(self.transformer_zone[into_dark], into_dark, strict=True)).values())
        ] = False
        dropped = dark[self.load_zone] | np.append(dead, False)[self.load_feeder]
        return np.flatnonzero(opened), np.flatnonzero(dropped)

    def suppliers(self, loads: Array) -> Array:
        """(feeders, loads): the feeders that can supply each; none for one above them."""
        of_zone = np.zeros((len(self.grid.feeders.name), len(loads)), bool)
        transformer, load = np.nonzero(self.transformer_zone[:, None] == self.load_zone[loads])
        of_zone[self.transformer_feeder[transformer], load] = True
        directly = np.arange(len(of_zone))[:, None] == self.load_feeder[loads]
        return np.asarray(of_zone & self.can_darken[self.load_zone[loads]] | directly)

    def supplied(self, out: Array, suppliers: Array) -> Array:
        """(batch, loads) whether each load with these `suppliers` has a source."""
        return np.asarray((~self.dead(out) @ suppliers > 0) | ~suppliers.any(0))

    @cached_property
    def on_feeders(self) -> Array:
        """A mask over the loads: those at or below a feeder."""
        return frozen((self.load_feeder >= 0) | np.isin(self.load_zone, self.transformer_zone))

    @cached_property
    def has_protectors(self) -> Array:
        """A mask over the loads: those below a feeder that shares any secondary with another.

        Such a feeder's transformers have network protectors, which open on reverse flow.
        """
        zone, feeder = np.unique([self.transformer_zone, self.transformer_feeder], axis=1)
        networked = feeder[np.bincount(zone)[zone] > 1]
        return frozen(np.isin(self.load_zone, zone[np.isin(feeder, networked)]))

    def outage(self, out: Array) -> Outage:
        def build() -> Outage:
            opened, dropped = self.disconnect(out)
            coupling = self.intact.rows(len(self.loads) + opened)[:, opened]
            inverse = np.linalg.inv(np.eye(len(opened)) - coupling)
            return Outage(*map(frozen, (opened, dropped, inverse)))

        return self._outages.get(out.tobytes(), build)

    def served(self, out: Array) -> Array:
        """A mask over the loads: those that still have a source."""
        mask = np.ones(len(self.loads), bool)
        mask[self.outage(out).dropped] = False
        return mask

    def port_flows(self, out: Array, net_load: Array, loads: Array | None = None) -> Array:
        """(batch, ports) where all loads draw `net_load` (batch, loads).

        Given some `loads`, it is the change in the flows when these draw that much more.
        """
        some = self.loads if loads is None else loads
        intact = self.intact.spread(some, net_load * self.served(out)[some])
        return self.reroute(out, intact + self.no_load_flow if loads is None else intact)

    def reroute(self, out: Array, intact_flow: Array) -> Array:
        """Port flows (batch, ports) from those that the served loads give in the intact grid."""
        opened, _, inverse = self.outage(out)
        transfers = intact_flow[:, opened] @ inverse
        flows = intact_flow + self.intact.spread(len(self.loads) + opened, transfers)
        flows[:, self.dead(out)[self.radial.feeder[: self.radial.n_ports]]] = 0
        return self.across_ties(out, flows)

    def reroute_adjoint(self, out: Array, weights: Array) -> Array:
        """The transpose of `reroute`: weights (batch, ports) on the intact grid's flows."""
        opened, _, inverse = self.outage(out)
        weights = weights * ~self.dead(out)[self.radial.feeder[: self.radial.n_ports]]
        if self.transfers:
            self.transfers.reroute_adjoint(self._ends(out, len(weights)), weights)
        weights[:, opened] += weights @ self.intact.rows(len(self.loads) + opened).T @ inverse.T
        return weights

    def edge_flows(self, port_flow: Array) -> Array:
        """(batch, edges) from the port flows (batch, ports)."""
        return sum_up(np.ascontiguousarray(port_flow), self.radial.parent)

    def loadings(self, out: Array, net_load: Array) -> Array:
        """(batch, components) |flow| over the grid's rating, for the `net_load` (batch, loads)."""
        radial, edge_flow = self.radial, self.edge_flows(self.port_flows(out, net_load))
        rating_kva = self.grid.branches.rating_kva[radial.branch]
        return np.asarray(np.abs(edge_flow[:, radial.edge]) * radial.share / rating_kva)

    def port_weights(self, edge_weights: Array) -> Array:
        """The transpose of `edge_flows`: (batch, ports) from (batch, edges)."""
        return sum_down(edge_weights, self.radial.parent)[:, : self.radial.n_ports].copy()

    def branch_flows(self, out: Array, net_load: Array) -> Array:
        """The flow in every branch, from its start to its end, for the `net_load` (loads,)."""
        flows = self.intact.branch_flows(self._potentials(out, net_load))
        flows[~self.live_branches(out)] = 0
        return flows

    def voltages(self, out: Array, net_load: Array) -> Array:
        """(buses,) complex, in per unit, for the `net_load` (loads,) in AC; 0 at a dead bus."""
        voltage, feeder = self._potentials(out, net_load) / BASE_KVA, self._feeder_of_bus
        if self.transfers and self.grid.open_points is not None:
            # A feeder that is picked up has its voltages from the tie, not from its own head.
            ends, buses = self._ends(out, 1)[0], self.grid.open_points.ravel()
            for picked_up in np.flatnonzero(ends >= 0):
                near, across = buses[ends[picked_up]], buses[ends[picked_up] ^ 1]
                profile = self._no_load_voltage / self._no_load_voltage[near]
                voltage += (voltage[across] - voltage[near]) * profile * (feeder == picked_up)
        on_dead_feeder = np.append(self.dead(out), False)[self.grid.feeders.of_bus]
        return np.where(on_dead_feeder | self.dark_zones(out)[self._zone], 0, voltage)

    def _potentials(self, out: Array, net_load: Array) -> Array:
        opened, _, inverse = self.outage(out)
        net_load = net_load * self.served(out)
        intact = self.intact.spread(self.loads, net_load[None]) + self.no_load_flow
        inputs, transfers = np.r_[self.loads, len(self.loads) + opened], intact[0, opened] @ inverse
        at_ties = self.reroute(out, intact)[0, self.radial.n_ports - len(self.radial.tie_ends) :]
        return self.intact.potentials(inputs, np.r_[net_load, transfers], at_ties)

    @cached_property
    def _no_load_voltage(self) -> Array:
        return self._potentials(np.zeros(len(self.grid.feeders.name), bool), 0.0 * self.loads)

    @cached_property
    def _feeder_of_bus(self) -> Array:
        """With the secondary buses too: one of the feeders that supply each."""
        of_zone = np.full(len(self.can_darken), -1)
        of_zone[self.transformer_zone] = self.transformer_feeder
        return np.maximum(self.grid.feeders.of_bus, of_zone[self._zone])

    def live_branches(self, out: Array) -> Array:
        """A feeder that is picked up lacks its first section."""
        feeders, branches = self.grid.feeders, self.grid.branches
        is_first = (feeders.of_bus[branches.start] < 0) | (feeders.of_bus[branches.end] < 0) & (
            feeders.kind == CABLE
        )
        dead, failed = (np.append(mask, False)[feeders.of_branch] for mask in (self.dead(out), out))
        return np.asarray(
            ~dead & ~(failed & is_first) & ~self.dark_zones(out)[self._zone[branches.end]]
        )

    def branch_ends(self, out: Array) -> Array:
        """The bus at which each branch ends, with the ties closed that these outages call for."""
        if self.transfers is None or self.grid.open_points is None:
            return self.grid.branches.end
        ends, bus = self._ends(out, 1)[0], np.arange(len(self.grid.buses.name))
        tip, across = self.grid.open_points[ends[ends >= 0] // 2].T
        bus[tip] = across
        return np.asarray(bus[self.grid.branches.end])


def _topology(grid: Grid, is_ac: bool) -> dict[str, Array]:
    links = grid.of_kind(SECONDARY)
    start, end = grid.branches.start[links], grid.branches.end[links]
    return fields(build_radial(grid, is_ac)) | {
        "zone": components(len(grid.buses.name), start, end)
    }


_networks: Memo[Network] = Memo(3)


def network_of(grid: Grid, is_ac: bool = False) -> Network:
    """The Network that all envs and policies on this grid share within a process."""
    return _networks.get((grid.key, is_ac), lambda: Network(grid, is_ac))
