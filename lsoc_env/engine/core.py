"""The Engine: built from a Problem, it settles and observes a batch of States."""

from functools import cached_property
from typing import Any

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.threads import one_blas_thread
from lsoc_env.engine.flows import Flows
from lsoc_env.engine.ledger import Ledger
from lsoc_env.engine.observation import Observer
from lsoc_env.engine.outages import Rows
from lsoc_env.engine.relief import FEATURES, Relief
from lsoc_env.engine.settlement import Settlement
from lsoc_env.engine.shedding import Shedding
from lsoc_env.engine.tabulated import tables_of
from lsoc_env.engine.workspace import Workspace
from lsoc_env.model.part import Hour, NamedArrays
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import State, hour_of
from lsoc_env.model.thermal_limit import SheddingHeat

_NO_OVERLOAD = np.zeros((0, 0))


class Engine:
    """For States of `batch` envs. Give each thread its own.

    It remembers each env's last outages, which saves time and changes no result: any State may
    follow any other. `tabulated` is for long runs, which repay the making of tables.
    """

    def __init__(self, problem: Problem, batch: int = 1, tabulated: bool = False) -> None:
        self.problem, self.batch = problem, batch
        self.observer, self.ledger = Observer(problem), Ledger(problem)
        self._all, self._rest = Rows.of(np.arange(batch)), np.arange(batch)
        self._meters = problem.stages.observe
        self._tables = tables_of(problem) if tabulated and not problem.physical else None

    def __reduce__(self) -> tuple[Any, ...]:
        return Engine, (self.problem, self.batch, self._tables is not None)

    @cached_property
    def flows(self) -> Flows:
        return Flows(self.problem, self.batch)

    @cached_property
    def workspace(self) -> Workspace:
        return Workspace(
            self.problem, self.ledger.names, self.flows.outages.served, self.settlement.buffers
        )

    @cached_property
    def settlement(self) -> Settlement:
        return Settlement(self.problem, self.flows, self.batch)

    @cached_property
    def shedding(self) -> Shedding | None:
        heat = self.problem.heat
        if not isinstance(heat, SheddingHeat):
            return None
        return Shedding(self.problem, heat, self.flows, self.settlement.buffers)

    @cached_property
    def _relief(self) -> Relief:
        return Relief(self.problem, self.flows, self.batch)

    def write_loads(self, state: State, shed_share: Array, named: NamedArrays) -> Array:
        """Begin an hour in the buffers: demand in the weather of `named`, less `shed_share`.

        Parts may then change the net loads. Returns the totals so far.
        """
        self._check(state)
        buffers = self.settlement.buffers
        self.flows.outages.update(self._all.envs, state.out)
        if "demand_factor" in named:
            buffers.loads.factor[:] = named["demand_factor"][:, 0]
        return self.settlement.loads(self._all, state, shed_share, buffers)

    def solve_flows(self, state: State) -> None:
        """Write the ports' flows for the loads in the buffers."""
        if self.batch == 1:  # BLAS starts no thread for one row
            return self.flows.actual(self._all, state, self.settlement.buffers)
        with one_blas_thread:
            return self.flows.actual(self._all, state, self.settlement.buffers)

    def settle_flows(self, totals: Array, hour: Hour | None = None) -> None:
        """Complete the buffers and the totals. Given the `hour`, load is shed at thermal limits."""
        if hour and self.problem.names_lost_load:
            self.settlement.buffers.loads.lost_kw.fill(0)
            if self.shedding and self.batch == 1:
                self.shedding.run(hour)
            elif self.shedding:
                with one_blas_thread:
                    self.shedding.run(hour)
        self.settlement.price(self.settlement.buffers, totals)

    def totals(self, state: State, shed_share: Array, tables: bool = True) -> tuple[Array, Array]:
        """The hour's totals without any part; and the overload, if a hazard can depend on it."""
        if tables and self._tables is not None and self._tables.settles:
            self._check(state)
            totals = np.empty((len(shed_share), 5))
            count = self._tables.settle(state, shed_share, totals, self._rest)
            if 0 < count < self.batch:
                rest = self._rest[:count]
                totals[rest] = self._totals_of(Rows.of(rest), state, shed_share)
            if count < self.batch:
                return totals, _NO_OVERLOAD
        totals = self.write_loads(state, shed_share, {})
        self.solve_flows(state)
        self.settle_flows(totals)
        return totals, self.settlement.buffers.overload

    def edge_flows(self, state: State, shed_share: Array) -> Array:
        """(batch, edges) where loads shed `shed_share`, and no part acts."""
        totals = self.write_loads(state, shed_share, self.problem.named(state.part_state))
        self.solve_flows(state)
        self.settle_flows(totals)
        return self.settlement.buffers.edge_flow.copy()

    def _totals_of(self, rows: Rows, state: State, shed_share: Array) -> Array:
        self.flows.outages.update(rows.envs, state.out)
        state, buffers = state.take(rows.envs), self.settlement.buffers.first(len(rows.envs))
        with one_blas_thread:
            totals = self.settlement.loads(rows, state, shed_share[rows.envs], buffers)
            self.flows.actual(rows, state, buffers)
            self.settlement.price(buffers, totals)
        return totals

    def observe(self, state: State, draws: Array | None = None) -> dict[str, Array]:
        """Observations with a leading batch axis.

        Parts change them only if given the `draws` (batch,), which are the row that led here.
        """
        seen = self.observer.batch(self._flat(state))
        if self._meters and draws is not None:
            hour = hour_of(self.problem, state, draws)
            hour.core.observed = self.observer.variables
            for observe in self._meters:
                observe(hour, seen)
        return seen

    def observe_one(self, state: State, draws: Array | None = None) -> dict[str, Array]:
        """The observation of a batch of one."""
        if self._meters:
            return {key: values[0] for key, values in self.observe(state, draws).items()}
        return self.observer.single(self._flat(state))

    def observe_raw(self, state: State, draws: Array) -> dict[str, Array]:
        """A batch's observations, of which the relief features may be left out to save time."""
        if self._meters:
            return self.observe(state, draws)
        seen = self.observer.batch(self.observer.flat(state))
        return {key: values for key, values in seen.items() if key not in FEATURES}

    def _flat(self, state: State) -> Array:
        flat = self.observer.flat(state)
        if self.problem.physical:
            return flat
        self._check(state)
        rest = self._rest
        if count := self.batch if self._tables is None else self._tables.fill(state, flat, rest):
            self._relief.fill(rest[:count], state.day, state.hour, state.out, flat)
        return flat

    def _check(self, state: State) -> None:
        if len(state.hour) != self.batch:  # kernels do not check their indices
            raise ValueError(f"an Engine for {self.batch} envs got {len(state.hour)}")
