"""What an hour earns and costs on the full network, for a batch of envs."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from lsoc_env.arrays import Array
from lsoc_env.demand.model import Demand
from lsoc_env.flow import kernels
from lsoc_env.flow.network import Network
from lsoc_env.flow.sensitivity import DenseSensitivity
from lsoc_env.objective import EdgeCosts

# The columns of `Settlement.totals`. From BY_FEEDER on, each feeder's part of OVERLOAD.
REVENUE, PENALTY, OVERLOAD, DEMAND_KVA, UNSERVED_KVA, BY_FEEDER = range(6)
ENVS_PER_THREAD = 32  # fewer do not pay for waking a thread

_EMPTY = np.zeros((0, 0))


class Settlement:
    """Lays a Problem out for `kernels.settle`, and shares a large batch among threads."""

    def __init__(
        self, network: Network, costs: EdgeCosts, demand: Demand, curtailable: Array, margin: Array
    ) -> None:
        self._network, self._demand = network, demand
        self._curtailable, self._margin = curtailable, margin
        loads, radial = network.grid.loads, network.radial
        self._power_factor, self._generation_kw = loads.power_factor, loads.generation_kw
        self._width = BY_FEEDER + len(network.grid.feeders.name)
        intact = network.intact
        self._matrix = intact.matrix if isinstance(intact, DenseSensitivity) else _EMPTY

        n_edges = len(radial.parent)
        free_kw = np.full(n_edges, np.inf)
        np.minimum.at(free_kw, costs.edge, costs.threshold_kw)
        self._constants = (
            self._matrix,
            curtailable,
            np.array([self._power_factor, self._generation_kw, margin]),
            radial.parent,
            np.array([free_kw, costs.loss]),
            np.searchsorted(costs.edge, np.arange(n_edges + 1)),
            np.column_stack([costs.threshold_kw, costs.slope, costs.overload]),
            radial.feeder,
        )
        forecast_kva = demand.forecast_kva.reshape(-1, len(margin)).copy()
        self._forecast = self._tables(forecast_kva, self.intact_kw(forecast_kva))
        self.forecast_intact_kw = self._forecast[1].reshape(*demand.forecast_kva.shape[:2], -1)
        self._rows = np.arange(len(forecast_kva)).reshape(demand.forecast_kva.shape[:2])
        self._tabled = demand.n_factors == 0 and len(self._matrix) > 0

    def net_kw(self, kva: Array) -> Array:
        """The real power (..., loads) that this demand takes from the grid."""
        return np.asarray(kva * self._power_factor - self._generation_kw)

    def intact_kw(self, kva: Array) -> Array:
        return self._network.intact.spread(self._network.loads, self.net_kw(kva))

    def _tables(self, kva: Array, port_kw: Array) -> tuple[Array, Array, Array]:
        return kva, port_kw, np.column_stack([kva.sum(1), kva @ self._margin])

    def totals(
        self,
        day: Array,
        hour: Array,
        error: Array,
        outages: list[bytes],
        cut: Array,
        flows: Array = _EMPTY,
    ) -> Array:
        """(batch, columns as named above), where curtailable loads shed the shares `cut`.

        Edge flows go into `flows` (batch, edges), where it is given.
        """
        batch = len(cut)
        if self._tabled:
            rows, tables = self._rows[day, hour], self._forecast
        else:
            kva = self._demand.actual_kva(day, hour, error)
            port_kw = self.intact_kw(kva) if len(self._matrix) else self._solve(outages, kva, cut)
            rows, tables = np.arange(batch), self._tables(kva, port_kw)
        totals = np.empty((batch, self._width))
        pool, starts = self._network.records.find(outages)
        arguments = (pool, starts, rows, cut, *tables, *self._constants, flows, totals)
        if batch < 2 * ENVS_PER_THREAD:
            kernels.settle(0, batch, *arguments)
            return totals
        threads = min(numba.config.NUMBA_NUM_THREADS, batch // ENVS_PER_THREAD)
        ends = [batch * part // threads for part in range(threads + 1)]
        helpers = [
            _executor(os.getpid()).submit(kernels.settle, ends[part], ends[part + 1], *arguments)
            for part in range(1, threads)
        ]
        kernels.settle(0, ends[1], *arguments)
        for helper in helpers:
            helper.result()
        return totals

    def _solve(self, outages: list[bytes], kva: Array, cut: Array) -> Array:
        """Final port flows by sparse solves, for a grid too large for the dense matrix."""
        served_kva = kva.copy()
        served_kva[:, self._curtailable] *= 1 - cut
        kw = self.net_kw(served_kva)
        port_kw = np.empty((len(kw), self._network.radial.n_ports))
        for key in set(outages):
            envs = [env for env, other in enumerate(outages) if other == key]
            port_kw[envs] = self._network.port_flows(np.frombuffer(key, bool), kw[envs])
        return port_kw


@functools.cache
def _executor(process: int) -> ThreadPoolExecutor:
    """One pool to a process: a forked child inherits no threads."""
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, "lsoc")
