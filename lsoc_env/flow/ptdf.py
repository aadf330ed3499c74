"""The intact grid's power transfer distribution factors (PTDF): port flows for each input.

With A the incidence of branches and buses, and y the branches' series admittances,

    Aᵀ diag(y) A · potential = injection,    flow = diag(y) A · potential

In DC, the potentials are angles and the flows real power. y is 1 / (x · tap), and the slack buses
have the angle 0. In AC, they are complex voltages and currents. y is 1 / (r + jx), A has 1 / tap at
a branch's start, and each slack bus is joined to its source through that source's impedance. A
load draws a fixed current, the conjugate of its complex power at 1 pu, so this is linear too.
Currents are in kVA at 1 pu.

The inputs are the loads, followed by one *transfer* for each transformer: a unit put in at its
high-voltage bus and taken out at the other. Transfers are how an outage is expressed.
"""

import threading
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lsoc_env.base.arrays import Array, kernel
from lsoc_env.base.cache import on_disk
from lsoc_env.base.memo import Memo
from lsoc_env.flow.radial import Radial, series_impedance
from lsoc_env.grid.model import BASE_KVA, Grid

ROW_CACHE_BYTES = 128_000_000
MANY_ROWS = 32  # from this many on, `block` is quicker than a complex solve for each


class Nodal(NamedTuple):
    """The factorised equations, and sparse maps to and from their unknown potentials."""

    factor: Any
    injections: Any  # (inputs, unknowns)
    tie_injections: Any  # (ties' ends, unknowns) for a unit of each one's port flow
    source_injection: Array  # (unknowns,)
    to_branches: Any  # (branches, unknowns)
    to_ports: Any  # (ports, unknowns)
    direct: Any  # (inputs, ports) for the loads that are ports themselves


def nodal_equations(grid: Grid, radial: Radial, is_ac: bool) -> Nodal:
    from scipy.sparse.linalg import splu

    branches, sources, n_buses = grid.branches, grid.sources, len(grid.buses.name)
    unknown = np.arange(n_buses) if is_ac else np.setdiff1d(np.arange(n_buses), sources.bus)
    at_bus = sparse.eye_array(n_buses, format="csr")[:, unknown]
    at_start = at_bus[branches.start]
    if is_ac:
        at_start = sparse.diags_array(1 / branches.tap) @ at_start
    incidence = at_start - at_bus[branches.end]
    to_branches = sparse.diags_array(1 / series_impedance(grid, is_ac)) @ incidence
    matrix, source_injection = incidence.T @ to_branches, np.zeros(len(unknown))
    if is_ac:
        admittance, at_source = 1 / sources.impedance, at_bus[sources.bus]
        matrix = matrix + at_source.T @ sparse.diags_array(admittance) @ at_source
        source_injection = at_source.T @ (BASE_KVA * admittance * sources.voltage_pu)
    factor = splu(
        matrix.tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )

    n_transformers, n_direct = len(radial.transformers), len(radial.port_loads)
    of_transformers, of_loads, of_ties = np.split(
        radial.at_head, [n_transformers, n_transformers + n_direct]
    )
    transfers = _scaled(incidence[radial.transformers], 1 / of_transformers)
    injections = sparse.vstack([-at_bus[grid.loads.bus], transfers], "csr")
    through = _scaled(to_branches[radial.transformers], of_transformers)
    others = sparse.csr_array((radial.n_ports - n_transformers, len(unknown)))
    return Nodal(
        factor=factor,
        injections=injections,
        tie_injections=_scaled(at_bus[radial.tie_ends], -1 / of_ties),
        source_injection=source_injection,
        to_branches=to_branches,
        to_ports=sparse.vstack([through, others], "csr"),
        direct=sparse.csr_array(
            (of_loads, (radial.port_loads, n_transformers + np.arange(n_direct))),
            shape=(injections.shape[0], radial.n_ports),
        ),
    )


def _scaled(matrix: Any, by_row: Array) -> Any:
    return sparse.csr_array(matrix * by_row[:, None])


class SparseSensitivity:
    """The map through one sparse factorisation: memory and time grow with the grid."""

    def __init__(self, grid: Grid, radial: Radial, is_ac: bool) -> None:
        self._grid, self._radial, self._is_ac = grid, radial, is_ac
        self._dtype = complex if is_ac else float
        self._lock = threading.Lock()
        self._known: Memo[Array] = Memo(ROW_CACHE_BYTES, lambda row: row.nbytes)

    @cached_property
    def _nodal(self) -> Nodal:
        return nodal_equations(self._grid, self._radial, self._is_ac)

    def _solve(self, right: Array) -> Array:
        with self._lock:
            return np.asarray(self._nodal.factor.solve(right.astype(self._dtype, copy=False)))

    def _solve_for(self, inputs: Array, kw: Array) -> Array:
        nodal = self._nodal
        injections, direct = nodal.injections[inputs].T, nodal.direct[inputs].T
        blocks = np.split(kw, range(32, len(kw), 32))  # bounds the memory for potentials
        flows = [nodal.to_ports @ self._solve(injections @ b.T) + direct @ b.T for b in blocks]
        return np.ascontiguousarray(np.hstack(flows).T)

    def rows(self, inputs: Array) -> Array:
        """(inputs, ports): the flows for a kW at each of these inputs, which are ascending."""
        missing = [i for i in inputs.tolist() if i not in self._known]
        at_once = {}
        if self._is_ac and len(missing) >= MANY_ROWS:
            at_once = dict(zip(missing, self.block(np.array(missing)), strict=True))

        def row(i: int) -> Array:
            return (
                at_once[i].copy()
                if i in at_once
                else self._solve_for(np.array([i]), np.ones((1, 1)))[0]
            )

        rows = [self._known.get(i, partial(row, i)) for i in inputs.tolist()]
        return np.reshape(rows, (len(inputs), self._radial.n_ports))

    def _by_rows(self, inputs: Array) -> bool:
        """Transfers are few and come up again and again, so their rows are kept."""
        return bool((inputs >= len(self._grid.loads.name)).all())

    def spread(self, inputs: Array, kw: Array) -> Array:
        """Port flows (batch, ports) for `kw` (batch, inputs) at the given inputs."""
        return kw @ self.rows(inputs) if self._by_rows(inputs) else self._solve_for(inputs, kw)

    def block(self, inputs: Array, dtype: Any = None) -> Array:
        """`rows` as a new array, for many inputs in any order."""
        nodal, factor = self._nodal, self._nodal.factor
        lower, upper = factor.L.tocsr(), factor.U.tocsr()
        injections = nodal.injections[:, np.argsort(factor.perm_r)].astype(self._dtype)
        to_ports = nodal.to_ports[:, np.argsort(factor.perm_c)]
        rows = np.empty((len(inputs), self._radial.n_ports), dtype or self._dtype)
        for first in range(0, len(inputs), 32):
            some = inputs[first : first + 32]
            potentials = injections[some].T.toarray(order="C")
            _substitute(lower.indptr, lower.indices, lower.data, False, potentials)
            _substitute(upper.indptr, upper.indices, upper.data, True, potentials)
            rows[first : first + 32] = (to_ports @ potentials).T + nodal.direct[some]
        return rows

    def no_load_flows(self) -> Array:
        """(ports,) what circulates in AC where taps or the sources' voltages differ."""
        return np.asarray(self._nodal.to_ports @ self._solve(self._nodal.source_injection))

    def potentials(self, inputs: Array, kw: Array, tie_kw: Array) -> Array:
        """The unknowns for `kw` (inputs,) and the ties' ends. In AC, voltages times `BASE_KVA`."""
        nodal = self._nodal
        injection = nodal.injections[inputs].T @ kw + nodal.tie_injections.T @ tie_kw
        return self._solve(injection + nodal.source_injection)

    def branch_flows(self, potentials: Array) -> Array:
        """The flow in every branch, secondary ones too."""
        return np.asarray(self._nodal.to_branches @ potentials)


class DenseSensitivity(SparseSensitivity):
    """The same map as a matrix (inputs, ports), which is far quicker while it is small."""

    def __init__(self, grid: Grid, radial: Radial, is_ac: bool) -> None:
        super().__init__(grid, radial, is_ac)
        inputs = np.arange(len(grid.loads.name) + len(radial.transformers))
        self.matrix = on_disk(
            "sensitivities",
            (grid.key, is_ac),
            lambda: {"matrix": self._solve_for(inputs, np.eye(len(inputs)))},
        )["matrix"]

    def _by_rows(self, inputs: Array) -> bool:
        return True

    def block(self, inputs: Array, dtype: Any = None) -> Array:
        return self.matrix[inputs].astype(dtype or self._dtype, copy=False)

    def rows(self, inputs: Array) -> Array:
        if len(inputs) and inputs[-1] - inputs[0] == len(inputs) - 1:  # a run needs no copy
            return self.matrix[inputs[0] : inputs[-1] + 1]
        return self.matrix[inputs]


@kernel
def _substitute(first: Array, column: Array, value: Array, backward: bool, right: Array) -> None:
    """Solve in place with a triangular CSR matrix. For many columns SuperLU is far slower."""
    for step in range(len(right)):
        row = len(right) - 1 - step if backward else step
        unknowns, scale = right[row], value.dtype.type(1)
        for at in range(first[row], first[row + 1]):
            weight, other = value[at], right[column[at]]
            if column[at] == row:
                scale = 1 / weight
                continue
            for i in range(len(unknowns)):
                unknowns[i] -= weight * other[i]
        for i in range(len(unknowns)):
            unknowns[i] *= scale
