"""The compiled inner loops of an hour: flows, revenue and penalties, one env at a time.

No env's result depends on the others in its batch. `pool` and `starts` give each env's record
from `Network.records`.
"""

import numpy as np

from lsoc_env.arrays import Array, kernel


@kernel
def unpack(pool: Array, start: int) -> tuple[Array, Array, Array]:
    """An outage's opened transformers, dropped loads and flat inverse."""
    n_opened, n_dropped = int(pool[start]), int(pool[start + 1])
    dropped = start + 2 + n_opened
    inverse = dropped + n_dropped
    return pool[start + 2 : dropped], pool[dropped:inverse], pool[inverse : inverse + n_opened**2]


@kernel
def _add_rows(total: Array, matrix: Array, rows: Array, weights: Array, count: int) -> None:
    """total += Σ weights[i] · matrix[rows[i]], eight rows to a pass to spare loads and stores."""
    whole = count - count % 8
    for i in range(0, whole, 8):
        a, b, c, d = matrix[rows[i]], matrix[rows[i + 1]], matrix[rows[i + 2]], matrix[rows[i + 3]]
        e, f = matrix[rows[i + 4]], matrix[rows[i + 5]]
        g, h = matrix[rows[i + 6]], matrix[rows[i + 7]]
        wa, wb, wc, wd = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        we, wf, wg, wh = weights[i + 4], weights[i + 5], weights[i + 6], weights[i + 7]
        for j in range(len(a)):
            total[j] += (wa * a[j] + wb * b[j] + wc * c[j] + wd * d[j]) + (
                we * e[j] + wf * f[j] + wg * g[j] + wh * h[j]
            )
    for i in range(whole, count):
        a, wa = matrix[rows[i]], weights[i]
        for j in range(len(a)):
            total[j] += wa * a[j]


@kernel
def _sum_up(flow: Array, parent: Array) -> None:
    for edge in range(len(parent)):
        flow[parent[edge]] += flow[edge]


@kernel
def sum_up(port_kw: Array, parent: Array) -> Array:
    """Edge flows (batch, edges) from port flows (batch, ports)."""
    flows = np.zeros((len(port_kw), len(parent) + 1))
    for env in range(len(port_kw)):
        for port in range(port_kw.shape[1]):
            flows[env, port] = port_kw[env, port]
        _sum_up(flows[env], parent)
    return flows[:, :-1]


@kernel
def settle(
    first: int,
    last: int,
    pool: Array,
    starts: Array,
    row: Array,
    cut: Array,
    demand_kva: Array,
    intact_kw: Array,
    sums: Array,
    matrix: Array,
    curtailable: Array,
    loads: Array,
    parent: Array,
    edges: Array,
    step_start: Array,
    steps: Array,
    feeder: Array,
    flows: Array,
    totals: Array,
) -> None:
    """Fill `totals[first:last]`, and `flows` unless it is empty. `Settlement` has the shapes.

    With an empty `matrix`, `intact_kw` already holds the final port flows.
    """
    n_loads, n_ports, n_edges = demand_kva.shape[1], intact_kw.shape[1], len(parent)
    power_factor, generation_kw, margin = loads[0], loads[1], loads[2]
    free_kw, loss_cost = edges[0], edges[1]
    flow = np.empty(n_edges + 1)
    rows, weights = np.empty(n_loads + n_ports, np.int64), np.empty(n_loads + n_ports)
    lost, over = np.zeros(n_loads, np.bool_), np.empty(n_edges + 1, np.uint32)
    for env in range(first, last):
        kva, ports = demand_kva[row[env]], intact_kw[row[env]]
        opened, dropped, inverse = unpack(pool, starts[env])

        # (2) and (9): take out the load that is dropped or curtailed.
        revenue, unserved, count = sums[row[env], 1], 0.0, 0
        for value in dropped:
            load = int(value)
            lost[load] = True
            rows[count], weights[count] = load, generation_kw[load] - kva[load] * power_factor[load]
            count += 1
            revenue -= margin[load] * kva[load]
            unserved += kva[load]
        for c in range(len(curtailable)):
            load = curtailable[c]
            shed = 0.0 if lost[load] else cut[env, c] * kva[load]
            rows[count], weights[count] = load, -shed * power_factor[load]
            count += shed != 0
            revenue -= margin[load] * shed
            unserved += shed
        for value in dropped:
            lost[int(value)] = False

        for port in range(n_ports):
            flow[port] = ports[port]
        if len(matrix):
            _add_rows(flow, matrix, rows, weights, count)
            _reroute(flow, matrix, opened, inverse, n_loads, rows, weights)
        flow[n_ports:] = 0
        _sum_up(flow, parent)

        # (8) and (3). Listing the overloaded edges first keeps the long loops free of branches.
        for edge in range(n_edges):
            revenue -= loss_cost[edge] * abs(flow[edge])
        count = 0
        for edge in range(n_edges):
            over[count] = edge
            count += abs(flow[edge]) > free_kw[edge]
        total = totals[env]
        total[:] = 0
        for edge in over[:count]:
            penalty = overload = 0.0
            for step in range(step_start[edge], step_start[edge + 1]):
                excess = max(abs(flow[edge]) - steps[step, 0], 0.0)
                penalty += steps[step, 1] * excess
                overload += steps[step, 2] * excess
            total[1] += penalty
            total[2] += overload
            total[5 + feeder[edge]] += overload
        total[0], total[3], total[4] = revenue, sums[row[env], 0], unserved
        if len(flows):
            for edge in range(n_edges):
                flows[env, edge] = flow[edge]


@kernel
def _reroute(
    flow: Array,
    matrix: Array,
    opened: Array,
    inverse: Array,
    n_loads: int,
    rows: Array,
    transfers: Array,
) -> None:
    """`Network.reroute` for one env, in place. `rows` and `transfers` are scratch space."""
    count = len(opened)
    transfers[:count] = 0
    for i in range(count):
        rows[i] = n_loads + int(opened[i])
        carried, line = flow[int(opened[i])], inverse[i * count : (i + 1) * count]
        for j in range(count):
            transfers[j] += carried * line[j]
    _add_rows(flow, matrix, rows, transfers, count)
    for port in opened:
        flow[int(port)] = 0
