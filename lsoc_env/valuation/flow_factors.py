"""How flows, and their magnitudes, answer a further kW at a load.

    ∂flow[e] / ∂load[l] = conj(axis[e]) · ptdf[e, l]
    ∂|flow[e]| / ∂load[l] = direction(flow[e]) · conj(axis[e]) · ptdf[e, l]

In DC the axis is 1. In AC a flow is a current along its axis, and these factors are complex: per kW
and per kvar, as `valuation/currents.py` sets out.

The power transfer distribution factors (PTDF) are those of the network with its outages. Heat and
overload depend on magnitudes, so Event's policies all reach the loads through this file.
"""

import numpy as np
from scipy import sparse

from lsoc_env.base.arrays import Array
from lsoc_env.base.memo import Memo
from lsoc_env.engine.flows import Flows
from lsoc_env.engine.outages import Rows
from lsoc_env.model.problem import Problem
from lsoc_env.valuation.scenarios import Trajectories

_ptdfs: Memo[sparse.csr_array] = Memo(
    64_000_000, lambda factors: (4 + factors.dtype.itemsize) * factors.nnz + 1000
)


def direction(flow_kw: Array) -> Array:
    """∂|flow| / ∂flow: 1 for a flow toward the loads or of 0, and −1 for one away from them."""
    return np.where(flow_kw >= 0, 1, -1)


def directed(per_kw: Array, flow_kw: Array) -> Array:
    """Turn costs ≥ 0 per kW of |flow| into costs per kW of flow, in place: give them its sign."""
    return np.asarray(np.copysign(per_kw, flow_kw, out=per_kw))


def ptdf(problem: Problem, out: Array, least_factor: float) -> sparse.csr_array:
    """(edges, controlled) with the feeders `out`. Factors under `least_factor` are left out."""

    def build() -> sparse.csr_array:
        network, blocks = problem.network, []
        for loads in np.split(problem.controlled, range(128, len(problem.controlled), 128)):
            kw = network.edge_flows(network.port_flows(out, np.eye(len(loads)), loads))
            blocks.append(sparse.csr_array(kw * (np.abs(kw) > max(least_factor, 1e-13))))
        return sparse.csr_array(sparse.vstack(blocks).T)

    return _ptdfs.get((problem.key, out.tobytes(), least_factor), build)


def hourly_ptdf(
    problem: Problem, idle: Trajectories, wanted: Array, least_factor: float
) -> sparse.csr_array:
    """The real factors of all hours of one trajectory, as blocks on a diagonal.

    A block's rows are the edges. Its columns are those of the following that the mask `wanted`
    keeps, under the hour's outages:

        Re(conj(axis[e]) · ptdf[e, l])      per kW at each controlled load, and then in AC
        Im(conj(axis[e]) · ptdf[e, l])      per kvar at each contract's load
    """
    load = np.arange(len(problem.controlled))
    if problem.is_ac:
        load = np.r_[load, np.searchsorted(problem.controlled, problem.contracts.load)]
    is_kvar = np.flatnonzero(wanted) >= len(problem.controlled)
    load, data, columns, counts = load[wanted], [], [], []
    for t, (out, axis) in enumerate(zip(idle.out, idle.axis, strict=True)):
        if t == 0 or (out != idle.out[t - 1]).any():
            factors = ptdf(problem, out, least_factor)[:, load]
            entries, per_edge = factors.data, np.diff(factors.indptr)
            if problem.is_ac:
                entries = entries * np.where(is_kvar, -1j, 1)[factors.indices]
        data.append((entries * axis.conj().repeat(per_edge)).real if problem.is_ac else entries)
        columns.append(factors.indices + t * len(load))
        counts.append(per_edge)
    first = np.concatenate([[0], *counts]).cumsum()
    shape = len(first) - 1, len(idle.out) * len(load)
    return sparse.csr_array((np.concatenate(data), np.concatenate(columns), first), shape)


class TransposedPtdf:
    """Carries costs on the edges back to the loads, without building each outage's PTDF."""

    def __init__(self, problem: Problem) -> None:
        self._network = problem.network
        self._intact = problem.network.intact.block(
            problem.controlled, self._network.dtype
        ).T.copy()

    def at_loads(self, flows: Flows, rows: Rows, per_kw: Array, axis: Array) -> Array:
        """(rows, controlled) Σ_e per_kw[row, e] · conj(axis[row, e]) · ptdf[e, l].

        The outages are those that `flows` holds. It means nothing for a load that is cut off.
        """
        on_edges = (per_kw * axis.conj()).astype(self._network.dtype, copy=False)
        return flows.at_loads(rows, self._network.port_weights(on_edges), self._intact)
