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
from lsoc_env.engine.settlement import Demanded, Settled, Settlement
from lsoc_env.engine.tabulated import tables_of
from lsoc_env.engine.workspace import Workspace
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import State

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
        self._tables = tables_of(problem) if tabulated and not problem.physical else None

    def __reduce__(self) -> tuple[Any, ...]:
        return Engine, (self.problem, self.batch, self._tables is not None)

    @cached_property
    def flows(self) -> Flows:
        return Flows(self.problem, self.batch)

    @cached_property
    def workspace(self) -> Workspace:
        return Workspace(self.problem, self.batch, self.ledger.names, self.flows.outages.served)

    @cached_property
    def _settlement(self) -> Settlement:
        return Settlement(self.problem, self.flows)

    @cached_property
    def _relief(self) -> Relief:
        return Relief(self.problem, self.flows, self.batch)

    def settle(self, state: State, cut: Array, envs: Array | None = None) -> Settled:
        """The hour in full, for all envs or some, where loads shed the shares `cut` and no more."""
        self._check(state)
        rows = self._all if envs is None or len(envs) == self.batch else Rows.of(envs)
        self.flows.outages.update(rows.envs, state.out)
        if rows is not self._all:
            state, cut = state.take(rows.envs), cut[rows.envs]
        factor = self.problem.named(state.held)["demand_factor"] if self.problem.weather else None
        return self.network(state, self._settlement.loads(rows, state, cut, factor), rows)

    def loads(self, state: State, cut: Array, factor: Array | None) -> Demanded:
        """The first half of `settle`, after which resources may change what the loads need."""
        self._check(state)
        self.flows.outages.update(self._all.envs, state.out)
        return self._settlement.loads(self._all, state, cut, factor)

    def network(self, state: State, loads: Demanded, rows: Rows | None = None) -> Settled:
        """The second half."""
        if len(loads.totals) == 1:  # BLAS starts no thread for one row
            return self._settlement.network(rows or self._all, state, loads)
        with one_blas_thread:
            return self._settlement.network(rows or self._all, state, loads)

    def totals(self, state: State, cut: Array) -> tuple[Array, Array]:
        """The totals of `settle`, and its overload unless no hazard depends on that."""
        if self._tables is None or not self._tables.settles:
            return self.settle(state, cut)[:2]
        self._check(state)
        totals = np.empty((len(cut), 5))
        if count := self._tables.settle(state, cut, totals, self._rest):
            rest = self._rest[:count]
            totals[rest] = self.settle(state, cut, rest).totals
        return totals, _NO_OVERLOAD

    def observe(self, state: State) -> dict[str, Array]:
        """Observations with a leading batch axis."""
        return self.observer.batch(self._flat(state))

    def observe_one(self, state: State) -> dict[str, Array]:
        """The observation of a batch of one."""
        return self.observer.single(self._flat(state))

    def observe_raw(self, state: State) -> dict[str, Array]:
        """That observation without the relief features, which then cost nothing."""
        seen = self.observer.single(self.observer.flat(state))
        return {key: values for key, values in seen.items() if key not in FEATURES}

    def _flat(self, state: State) -> Array:
        self._check(state)
        flat = self.observer.flat(state)
        if self.problem.physical:
            return flat
        rest = self._rest
        if count := self.batch if self._tables is None else self._tables.fill(state, flat, rest):
            self._relief.fill(rest[:count], state.day, state.hour, state.out, flat)
        return flat

    def _check(self, state: State) -> None:
        if len(state.hour) != self.batch:  # kernels do not check their indices
            raise ValueError(f"an Engine for {self.batch} envs got {len(state.hour)}")
