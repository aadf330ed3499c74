"""An outage reduced to the few edges whose flow can matter, for one day's forecast.

Most edges carry a positive flow below every rating, whatever is curtailed. A cheap bound proves
that for them, and they then count only through the sum of their losses.
"""

from typing import Any, NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array, inlined, kernel
from lsoc_env.base.memo import Memo
from lsoc_env.flow.network import Network


class Reduced(NamedTuple):
    dropped: Array  # the loads left without a source
    edges: Array  # (kept,)
    flow_kw: Array  # (hours, kept) with no curtailment
    effect: Array  # (curtailable, kept) flow per kW of demand; 0 for a dropped load
    other_cost: Array  # (hours,) the losses on all other edges, with no curtailment
    other_slope: Array  # (curtailable,) and per kW of demand


class Reducer:
    """Holds dense sensitivities of all edges, with the feeders that are always out taken out."""

    def __init__(
        self,
        network: Network,
        matrix: Array,
        always_out: Array,
        net_kw: Array,
        curtailable: Array,
        peak_kw: Array,
        free_kw: Array,
        loss: Array,
    ) -> None:
        """`matrix` is the intact grid's, and `net_kw` (days, hours, loads) the forecast.

        `peak_kw` is the most that each curtailable load can shed. `free_kw` and `loss` (edges,)
        are the lowest rating, and the cost per kW below it.
        """
        self._network, self._always_out, self._net_kw = network, always_out, net_kw
        self._curtailable = curtailable
        n_loads = len(network.loads)
        matrix = network.edge_flows(matrix)
        self._already, _, inverse = network.outage(always_out)
        matrix += matrix[:, self._already] @ inverse @ matrix[n_loads + self._already]
        self._matrix, effect = matrix, matrix[curtailable]
        self._flow_kw = net_kw @ matrix[:n_loads]
        reach_kw = np.array([peak_kw @ effect.clip(min=0), -peak_kw @ effect.clip(max=0)])
        self._constants = (
            np.ascontiguousarray(effect.T),
            peak_kw,
            reach_kw,
            free_kw,
            loss,
            effect @ loss,
        )
        self._recent: Memo[Reduced] = Memo(256)  # the observer and the settlement both ask

    def reduce(self, key: bytes, day: int) -> Reduced:
        return self._recent.get((key, day), lambda: self._reduce(np.frombuffer(key, bool), day))

    def _reduce(self, out: Array, day: int) -> Reduced:
        if (self._always_out & ~out).any():
            raise ValueError("a feeder that is out from the start cannot come back")
        network = self._network
        opened, dropped = network.disconnect(out, self._already)
        found = _reduce(
            self._matrix,
            self._flow_kw[day],
            self._net_kw[day],
            opened,
            dropped,
            self._curtailable,
            out[network.radial.feeder],
            *self._constants,
        )
        return Reduced(dropped, *found)


@kernel
def _reduce(
    matrix: Array,
    base_kw: Array,
    net_kw: Array,
    opened: Array,
    dropped: Array,
    curtailable: Array,
    dead: Array,
    effect: Array,
    peak_kw: Array,
    reach_kw: Array,
    free_kw: Array,
    loss: Array,
    loss_slope: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """The update of `network`, for every hour's flows and every curtailable load's effect."""
    (hours, n_loads), n_edges, n_opened = net_kw.shape, len(dead), len(opened)
    n_cut, flow_kw = len(curtailable), base_kw.copy()
    served = np.ones(n_cut)
    for load in dropped:
        for c in range(n_cut):
            served[c] *= curtailable[c] != load
        for hour in range(hours):
            _add(flow_kw[hour], -net_kw[hour, load], matrix[load])

    # The transfers (opened, hours + curtailable), and the flows with no curtailment.
    coupling, transfers = np.empty((n_opened, n_opened)), np.empty((n_opened, hours + n_cut))
    for i in range(n_opened):
        for j in range(n_opened):
            coupling[j, i] = (i == j) - matrix[n_loads + opened[i], opened[j]]
        for hour in range(hours):
            transfers[i, hour] = flow_kw[hour, opened[i]]
        for c in range(n_cut):
            transfers[i, hours + c] = effect[opened[i], c]
    _solve(coupling, transfers)
    _add_product(flow_kw, transfers, 0, matrix[n_loads:], opened)

    # How far curtailment can lower and raise each flow, at the very most.
    fall_kw, rise_kw = reach_kw[0].copy(), reach_kw[1].copy()
    for i in range(n_opened):
        up = down = 0.0
        for c in range(n_cut):
            up += peak_kw[c] * max(transfers[i, hours + c], 0.0)
            down += peak_kw[c] * max(-transfers[i, hours + c], 0.0)
        line = matrix[n_loads + opened[i]]
        for edge in range(n_edges):
            fall_kw[edge] += max(up * line[edge], -down * line[edge])
            rise_kw[edge] += max(down * line[edge], -up * line[edge])
    matters = np.zeros(n_edges, np.bool_)
    for hour in range(hours):
        for edge in range(n_edges):
            flow = flow_kw[hour, edge]
            matters[edge] |= (flow + rise_kw[edge] > free_kw[edge]) | (flow < fall_kw[edge])
    edges, other_loss, count = np.empty(n_edges, np.int64), np.zeros(n_edges), 0
    for edge in range(n_edges):
        edges[count] = edge
        count += matters[edge] and not dead[edge]
        other_loss[edge] = 0.0 if matters[edge] or dead[edge] else loss[edge]

    kept_kw, other_cost = np.empty((hours, count)), np.empty(hours)
    for hour in range(hours):
        other_cost[hour] = _dot(flow_kw[hour], other_loss)
        for at in range(count):
            kept_kw[hour, at] = flow_kw[hour, edges[at]]
    kept_effect, lines, other_slope = (
        np.empty((n_cut, count)),
        np.empty((n_opened, count)),
        loss_slope.copy(),
    )
    for edge in range(n_edges):
        if matters[edge] or dead[edge]:
            _add(other_slope, -loss[edge], effect[edge])
    for at in range(count):
        for c in range(n_cut):
            kept_effect[c, at] = effect[edges[at], c]
    for i in range(n_opened):
        line = matrix[n_loads + opened[i]]
        _add(other_slope, _dot(line, other_loss), transfers[i, hours:])
        for at in range(count):
            lines[i, at] = line[edges[at]]
    _add_product(kept_effect, transfers, hours, lines, np.arange(n_opened))
    for c in range(n_cut):
        other_slope[c] *= served[c]
        if not served[c]:
            kept_effect[c] = 0
    return edges[:count], kept_kw, kept_effect, other_cost, other_slope


# These stand in for BLAS, whose threads cost more than they save at these sizes.


@inlined
def _add(total: Array, weight: float, row: Array) -> None:
    for j in range(len(total)):
        total[j] += weight * row[j]


@inlined
def _dot(one: Array, other: Array) -> float:
    total = 0.0
    for j in range(len(one)):
        total += one[j] * other[j]
    return total


@inlined
def _add_product(total: Array, weights: Array, first: int, matrix: Array, rows: Array) -> None:
    """total[r] += Σ weights[i, first + r] · matrix[rows[i]], in blocks that stay in registers."""
    whole, triples = len(rows) - len(rows) % 4, len(total) - len(total) % 3
    for i in range(0, whole, 4):
        a, b, c, d = matrix[rows[i]], matrix[rows[i + 1]], matrix[rows[i + 2]], matrix[rows[i + 3]]
        wa, wb, wc, wd = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        for r in range(0, triples, 3):
            one, two, three, k = total[r], total[r + 1], total[r + 2], first + r
            a1, b1, c1, d1 = wa[k], wb[k], wc[k], wd[k]
            a2, b2, c2, d2 = wa[k + 1], wb[k + 1], wc[k + 1], wd[k + 1]
            a3, b3, c3, d3 = wa[k + 2], wb[k + 2], wc[k + 2], wd[k + 2]
            for j in range(len(one)):
                va, vb, vc, vd = a[j], b[j], c[j], d[j]
                one[j] += a1 * va + b1 * vb + c1 * vc + d1 * vd
                two[j] += a2 * va + b2 * vb + c2 * vc + d2 * vd
                three[j] += a3 * va + b3 * vb + c3 * vc + d3 * vd
    for i in range(len(rows)):
        for r in range(triples if i < whole else 0, len(total)):
            _add(total[r], weights[i, first + r], matrix[rows[i]])


@inlined
def _solve(left: Array, right: Array) -> None:
    """Gaussian elimination in place. `left` is a scaled positive definite matrix: no pivoting."""
    size = np.uint64(len(left))  # unsigned indices need no check for wrapping, and so vectorise
    for i in range(size):
        for j in range(i):
            factor = left[i, j] = left[i, j] / left[j, j]
            for k in range(j + np.uint64(1), size):
                left[i, k] -= factor * left[j, k]
        _eliminate(right, np.int64(i), left, 0, np.int64(i))
    for i in range(len(left) - 1, -1, -1):
        _eliminate(right, i, left, i + 1, len(left))
        scale = 1 / left[i, i]
        for column in range(right.shape[1]):
            right[i, column] *= scale


@inlined
def _eliminate(right: Array, row: Any, left: Array, first: int, last: Any) -> None:
    """right[row] −= left[row, first:last] @ right[first:last]."""
    total, whole = right[row], first + (last - first) // 4 * 4
    for j in range(first, whole, 4):
        a, b, c, d = left[row, j], left[row, j + 1], left[row, j + 2], left[row, j + 3]
        for k in range(len(total)):
            total[k] -= (
                a * right[j, k] + b * right[j + 1, k] + c * right[j + 2, k] + d * right[j + 3, k]
            )
    for j in range(whole, last):
        _add(total, -left[row, j], right[j])
