"""The intact grid's port flows that are computed beforehand, for the sum in `flows.py`."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array, packed
from lsoc_env.engine.outages import OutageFactors
from lsoc_env.model.problem import Problem

# The most that is kept of P, and of each other matrix; see docs/performance.md.
COUPLING_BYTES, MAP_BYTES = 450_000_000, 100_000_000


class Controls(NamedTuple):
    """The controls of customers come first, one for each contract; in DC there are none."""

    n_customers: int
    load: Array  # of each further control, which is all the change there that is no customer's
    contract: Array  # the customer's control at that load, or -1


class IntactFlows(NamedTuple):
    """The terms of that sum. Those with real weights are kept as `as_real` gives them."""

    of_demand: Array  # (days, hours, 1 + factors, ports)
    constant: Array  # (ports,) with no load but the embedded generation
    of_controls: Array  # (controls, ports)
    stand_in: Array  # (loads,) the row of `of_stand_ins` for each, when it is cut off
    of_stand_ins: Array


def as_real(flows: Array) -> Array:
    """The same memory, with a complex number as two real ones. That halves a product's work."""
    return flows.view(flows.real.dtype)


class FlowMaps:
    """The intact grid's port flows for each thing that can vary. Equal Problems share them.

    Where one of these would be too large, or where demand is not linear in its factors, they are
    not `complete`, and a step solves for all loads.
    """

    def __init__(self, problem: Problem) -> None:
        self.network = network = problem.network
        demand, dtype, self._curtailable = problem.demand, network.dtype, problem.contracts.load
        self._row_bytes = dtype.itemsize * network.radial.n_ports
        kept = len(network.radial.transformers) * self._row_bytes <= COUPLING_BYTES
        self.coupling = OutageFactors.of(network) if kept else None
        self.forecast = network.net_load(demand.forecast_kva).astype(dtype, copy=False)

        customers, others = self._curtailable[:0], problem.controlled
        if network.is_ac:
            customers = self._curtailable
            others = np.unique(np.hstack([customers[:0], *(r.load for r in problem.resources)]))
        contract = np.where(np.isin(others, customers), np.searchsorted(customers, others), -1)
        self.controls = packed(Controls(len(customers), others.astype(np.uint32), contract))

        # Which load of a dark zone takes a kW makes no difference, so one stands in for all.
        alone = np.where(network.load_feeder >= 0, -1 - network.loads, network.load_zone)
        _, stand_ins, stand_in = np.unique(alone, return_index=True, return_inverse=True)
        n_hours = demand.forecast_kva[..., 0].size
        rows = n_hours * (1 + demand.n_factors), len(stand_ins), len(customers) + len(others)
        self.complete = demand.is_linear and max(rows) * self._row_bytes <= MAP_BYTES
        # A user's part may change any load, and not only those that have a control.
        self.complete &= not any(part.plays("change_loads") for part in problem.added)
        if not self.complete:
            return
        shapes = np.vstack([np.ones(len(network.loads)), demand.loadings]) * network.per_kva
        of_demand = np.stack([self.spread(day[:, None] * shapes) for day in demand.forecast_kva])
        of_controls = network.intact.block(np.r_[customers, others], dtype)
        of_controls[: len(customers)] *= network.per_kw[customers, None]
        intact = IntactFlows(
            of_demand=as_real(of_demand),
            constant=as_real(
                (network.no_load_flow - self.spread(network.generation)).astype(dtype)
            ),
            of_controls=as_real(of_controls),
            stand_in=stand_in,
            of_stand_ins=network.intact.block(stand_ins, dtype),
        )
        self.intact = packed(intact)

    @cached_property
    def by_contract(self) -> Array:
        """(ports, curtailable) per kW of a customer's demand, for the relief features."""
        network, loads = self.network, self._curtailable
        rows = network.intact.block(loads) * network.per_kw[loads, None]
        return np.ascontiguousarray(rows.T, network.dtype)

    @cached_property
    def by_load(self) -> Array | None:
        """(loads, ports) the PTDF, unless that is too large."""
        network = self.network
        if len(network.loads) * self._row_bytes > MAP_BYTES:
            return None
        return network.intact.block(network.loads, network.dtype)

    def spread(self, current: Array) -> Array:
        """Port flows (..., ports) that the `current` (..., loads) adds in the intact grid."""
        network = self.network
        flows = network.intact.spread(network.loads, current.reshape(-1, current.shape[-1]))
        return flows.astype(network.dtype, copy=False).reshape(*current.shape[:-1], flows.shape[1])
