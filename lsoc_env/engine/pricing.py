"""The compiled loops that turn flows into the costs of (3) and (8).

`steps` is (steps, 3): threshold, penalty per kW and overload per kW. An edge's own are
`first_step[edge]` to `first_step[edge + 1]`, by rising threshold.
"""

import numpy as np

from lsoc_env.base.arrays import Array, inlined, kernel

# The columns of an hour's totals.
REVENUE, PENALTY, OVERLOAD, DEMAND_KVA, UNSERVED_KVA = range(5)


@inlined
def _price(edge: int, flow_kw: float, first_step: Array, steps: Array) -> tuple[float, float, int]:
    """An edge's penalty and overload, and the first step that its flow does not pass."""
    penalty = overload = 0.0
    step = first_step[edge]
    while step < first_step[edge + 1] and abs(flow_kw) > steps[step, 0]:
        penalty += steps[step, 1] * (abs(flow_kw) - steps[step, 0])
        overload += steps[step, 2] * (abs(flow_kw) - steps[step, 0])
        step += 1
    return penalty, overload, step


@kernel
def price_flows(
    flow_kw: Array,
    loss: Array,
    first_step: Array,
    steps: Array,
    feeder: Array,
    totals: Array,
    by_feeder: Array,
) -> None:
    """Add the costs of the edge flows (batch, edges) to `totals`, and the overload `by_feeder`."""
    for env in range(len(flow_kw)):
        for edge in range(len(loss)):
            penalty, overload, _ = _price(edge, flow_kw[env, edge], first_step, steps)
            totals[env, REVENUE] -= loss[edge] * abs(flow_kw[env, edge])
            totals[env, PENALTY] += penalty
            totals[env, OVERLOAD] += overload
            by_feeder[env, feeder[edge]] += overload


@kernel
def tabulate(
    edges: Array,
    flow_kw: Array,
    effect: Array,
    totals: Array,
    revenue_per_kw: Array,
    most_kw: Array,
    loss: Array,
    first_step: Array,
    steps: Array,
) -> Array:
    """A Reduced outage as one flat record for `settle`.

    In most hours, curtailment keeps most edges within one straight piece of their cost. Those are
    summed into `totals` (hours, 5) and into slopes per kW shed. Only the rest are priced at each
    step. `most_kw` (hours, curtailable) is what each load can shed.
    """
    (hours, n_cut), n_kept = most_kw.shape, len(edges)
    fall_kw, net_kw, share = np.zeros(n_kept), np.zeros(n_kept), np.zeros(hours)
    slopes, rows = np.zeros((hours, 3, n_cut)), np.empty((n_kept, n_cut))
    for c in range(n_cut):
        peak_kw = 0.0
        for hour in range(hours):
            peak_kw = max(peak_kw, most_kw[hour, c])
            slopes[hour, REVENUE, c] = -revenue_per_kw[c]
        for hour in range(hours if peak_kw else 0):  # the most of its peak that any load can shed
            share[hour] = max(share[hour], most_kw[hour, c] / peak_kw)
        for at in range(n_kept):
            fall_kw[at] += peak_kw * max(effect[c, at], 0.0)
            net_kw[at] += peak_kw * effect[c, at]
            rows[at, c] = effect[c, at]

    doubtful, count = np.empty((hours * n_kept, 3)), 0
    starts, row_of, n_rows = np.zeros(hours + 1), np.full(n_kept, -1), 0
    for hour in range(hours):
        revenue, penalties, overloads = slopes[hour, 0], slopes[hour, 1], slopes[hour, 2]
        for at in range(n_kept):
            edge, flow, row = edges[at], flow_kw[hour, at], rows[at]
            low = flow - share[hour] * fall_kw[at]
            high = flow + share[hour] * (fall_kw[at] - net_kw[at])
            penalty, overload, reached = _price(edge, flow, first_step, steps)
            straight = low * high > 0 and _price(edge, low, first_step, steps)[2] == reached
            if not (straight and _price(edge, high, first_step, steps)[2] == reached):
                if row_of[at] < 0:
                    row_of[at], n_rows = n_rows, n_rows + 1
                doubtful[count, 0], doubtful[count, 1], doubtful[count, 2] = row_of[at], edge, flow
                count += 1
                continue
            totals[hour, REVENUE] -= loss[edge] * abs(flow)
            totals[hour, PENALTY] += penalty
            totals[hour, OVERLOAD] += overload
            sign, penalty, overload = np.sign(flow), 0.0, 0.0
            for step in range(first_step[edge], reached):
                penalty += sign * steps[step, 1]
                overload += sign * steps[step, 2]
            saved = sign * loss[edge]
            for c in range(n_cut):
                revenue[c] += saved * row[c]
                penalties[c] -= penalty * row[c]
                overloads[c] -= overload * row[c]
        starts[hour + 1] = count

    record = np.empty(hours + 1 + hours * (5 + 3 * n_cut) + 3 * count + n_rows * n_cut)
    rest = record
    for part in (starts, totals.ravel(), slopes.ravel(), doubtful[:count].ravel()):
        for i in range(len(part)):
            rest[i] = part[i]
        rest = rest[len(part) :]
    for at in range(n_kept):
        for c in range(n_cut if row_of[at] >= 0 else 0):
            rest[row_of[at] * n_cut + c] = rows[at, c]
    return record


@kernel
def settle(
    pool: Array,
    records: Array,
    order: Array,
    day: Array,
    hour: Array,
    cut: Array,
    most_kw: Array,
    power_factor: Array,
    loss: Array,
    first_step: Array,
    steps: Array,
    totals: Array,
) -> None:
    """Fill `totals` (batch, 5) from each env's record, which starts at `records[env]` in `pool`.

    Envs are taken in the given `order`. No env's result depends on the others in its batch.
    """
    _, hours, n_cut = most_kw.shape
    shed_kw = np.empty(n_cut)
    for env in order:
        t, record = hour[env], pool[records[env] :]
        served, record = record[:n_cut], record[n_cut:]
        first, last, count = int(record[t]), int(record[t + 1]), int(record[hours])
        base, record = record[hours + 1 + 5 * t :], record[6 * hours + 1 :]
        slopes, doubtful = record[3 * n_cut * t :], record[3 * n_cut * hours :]
        rows, most = doubtful[3 * count :], most_kw[day[env], t]
        penalties, overloads = slopes[n_cut:], slopes[2 * n_cut :]
        revenue, penalty, overload, unserved = base[REVENUE], base[PENALTY], base[OVERLOAD], 0.0
        for c in range(n_cut):
            shed_kw[c] = cut[env, c] * most[c] * served[c]
        for c in range(n_cut):
            revenue += slopes[c] * shed_kw[c]
            penalty += penalties[c] * shed_kw[c]
            overload += overloads[c] * shed_kw[c]
            unserved += shed_kw[c] / power_factor[c]
        for at in range(first, last):
            row, edge = rows[int(doubtful[3 * at]) * n_cut :], int(doubtful[3 * at + 1])
            flow = doubtful[3 * at + 2]
            for c in range(n_cut):
                flow -= row[c] * shed_kw[c]
            costs = _price(edge, flow, first_step, steps)
            revenue -= loss[edge] * abs(flow)
            penalty += costs[0]
            overload += costs[1]
        total = totals[env]
        total[REVENUE], total[PENALTY], total[OVERLOAD] = revenue, penalty, overload
        total[DEMAND_KVA], total[UNSERVED_KVA] = base[DEMAND_KVA], base[UNSERVED_KVA] + unserved
