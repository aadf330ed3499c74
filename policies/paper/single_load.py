"""One load at a time: its best levels by dynamic programming, while the others keep to ranges."""

from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array, Packed, inlined, kernel
from policies.lookahead.contracts import TIE_BREAK, Choices
from policies.paper.model import Model

_TOLERANCE = 1e-9


class _Ranges(NamedTuple):
    """What the loads can still do. A sweep narrows these as it gives loads their levels."""

    least: Array  # (loads, branches, hours) levels
    most: Array
    low_kw: Array  # (hinges,) the least that each hinge's argument can be
    high_kw: Array


def settle_loads(model: Model, plan: Array, free: Array) -> None:
    """Fix in `plan`, and clear in `free`, each load whose best levels no other load can change.

    This is exact for a risk-neutral model. Each load fixed narrows the hinges' ranges, which may
    settle others.
    """
    least, most = ranges(model, plan, free)
    bounds = _Ranges(least, most, model.hinge_kw(most, least), model.hinge_kw(least, most))
    objective = _weighted_objective(model, model.probability)
    while _sweep(plan, free, bounds, model.choices, objective, True):
        pass


def respond(model: Model, plan: Array, risk_weights: Array, sweeps: int) -> None:
    """Give each load in turn its best levels against the others' in `plan`."""
    free = model.choices.free_from < plan.shape[2]
    levels = model.choices.fractions(plan)
    hinge_kw, objective = model.hinge_kw(levels, levels), _weighted_objective(model, risk_weights)
    bounds = _Ranges(levels, levels.copy(), hinge_kw, hinge_kw.copy())
    for _ in range(sweeps):
        if not _sweep(plan, free, bounds, model.choices, objective, False):
            break


def ranges(model: Model, plan: Array, free: Array) -> tuple[Array, Array]:
    """The least and greatest levels (loads, branches, hours), with loads not free as planned."""
    planned = model.choices.fractions(plan)
    least, most = (np.where(free[:, None, None], s[:, None], planned) for s in model.choices.span())
    return least, most


def _weighted_objective(model: Model, risk_weights: Array) -> Packed:
    """The objective under these weights of the scenarios. The effects are stored by load."""
    hinges, effect = model.hinges, model.hinges.effect_kw
    by_branch = (np.arange(model.branch.max() + 1)[:, None] == model.branch) * risk_weights
    slope = by_branch @ (model.slope - TIE_BREAK)  # (loads, branches, hours)
    branch, weight = model.branch[hinges.scenario], hinges.weight * risk_weights[hinges.scenario]
    first_entry, hinge = effect.indptr.astype(np.int64), effect.indices.astype(np.int32, copy=False)
    return slope, branch, hinges.hour, weight, first_entry, hinge, effect.data


@inlined
def _best_path(
    gain: Array,
    dwell_hours: Array,
    start: int,
    current: int,
    value: Array,
    move: Array,
    path: Array,
) -> float:
    """Fill `path[start:]` with the levels of most `gain` (hours, levels) under (5) and (6).

    The level `current` is in force before `start`, and free to change there. With value[t, k] the
    most gain from hour t on, for a load at level k that is free to change:

        value[t, k] = max(gain[t, k] + value[t + 1, k],
                          max_j Σ_t≤u<t+dwell[j] gain[u, j] + value[t + dwell[j], j])

    `value` and `move` are space to work in.
    """
    hours, n_levels = gain.shape
    for level in range(n_levels):
        value[hours, level] = 0
    for hour in range(hours - 1, start - 1, -1):
        best, best_level = -1e300, 0
        for level in range(n_levels):
            end = min(hour + dwell_hours[level], hours)
            entered = value[end, level]
            for later in range(hour, end):
                entered += gain[later, level]
            if entered > best:
                best, best_level = entered, level
        for level in range(n_levels):
            stays = gain[hour, level] + value[hour + 1, level]
            value[hour, level] = max(stays, best)
            move[hour, level] = best_level if best > stays else level
    hour, level = start, current
    while hour < hours:
        chosen = move[hour, level]
        for _ in range(min(dwell_hours[chosen] if chosen != level else 1, hours - hour)):
            path[hour] = chosen
            hour += 1
        level = chosen
    return float(value[start, current])


@inlined
def _best_tree(
    gain: Array, dwell_hours: Array, start: int, current: int, shared: bool, paths: Array
) -> float:
    """`_best_path` for each branch of `gain`; if `shared`, all agree on the hour `start`."""
    n_branches, hours, n_levels = gain.shape
    value, move = np.empty((hours + 1, n_levels)), np.empty((hours, n_levels), np.int64)
    trial, best = paths.copy(), -1e300
    for root in range(n_levels if shared else 1):
        level = root if shared else current
        end = min(start + (dwell_hours[level] if level != current else int(shared)), hours)
        total = 0.0
        for branch in range(n_branches):
            for hour in range(start, end):
                trial[branch, hour] = level
                total += gain[branch, hour, level]
            total += _best_path(gain[branch], dwell_hours, end, level, value, move, trial[branch])
        if total > best:
            best = total
            for branch in range(n_branches):
                for hour in range(start, hours):
                    paths[branch, hour] = trial[branch, hour]
    return best


@inlined
def _fill_gain(
    gain: Array,
    c: int,
    levels: Array,
    paths: Array,
    bounds: _Ranges,
    objective: Packed,
    prove: bool,
    optimistic: bool,
) -> None:
    """Write what load c gains (branches, hours, levels) by level k in place of that in `paths`.

        gain[k] = slope · (levels[k] − planned) + Σ_hinges weight · saved[k]
        saved[k] = [x − effect · planned]⁺ − [x − effect · levels[k]]⁺

    x is the hinge's argument without this load, which lies from `low` to `high`. `saved` is the
    mean of its values at those two ends, or the larger if `optimistic`.
    """
    least, most, low_kw, high_kw = bounds
    slope, branch, hour, weight, first_entry, hinge, effect_kw = objective
    for b in range(gain.shape[0]):
        for t in range(gain.shape[1]):
            for k in range(len(levels)):
                gain[b, t, k] = slope[c, b, t] * (levels[k] - levels[paths[b, t]])
    for entry in range(first_entry[c], first_entry[c + 1]):
        h, effect = hinge[entry], effect_kw[entry]
        if prove and high_kw[h] <= 0:
            continue
        b, t = branch[h], hour[h]
        low = low_kw[h] + max(effect * least[c, b, t], effect * most[c, b, t])
        high = high_kw[h] + min(effect * least[c, b, t], effect * most[c, b, t])
        planned_kw = effect * levels[paths[b, t]]
        for k in range(len(levels)):
            at_low = max(low - planned_kw, 0.0) - max(low - effect * levels[k], 0.0)
            at_high = max(high - planned_kw, 0.0) - max(high - effect * levels[k], 0.0)
            saved = max(at_low, at_high) if optimistic else (at_low + at_high) / 2
            gain[b, t, k] += weight[h] * saved


@inlined
def _fix_load(
    plan: Array, c: int, levels: Array, paths: Array, bounds: _Ranges, objective: Packed
) -> None:
    """Write load c's `paths` (branches, hours) into the plan, and narrow `bounds` to them."""
    least, most, low_kw, high_kw = bounds
    _, branch, hour, _, first_entry, hinge, effect_kw = objective
    for entry in range(first_entry[c], first_entry[c + 1]):
        h, effect = hinge[entry], effect_kw[entry]
        b, t = branch[h], hour[h]
        planned_kw = effect * levels[paths[b, t]]
        low_kw[h] += max(effect * least[c, b, t], effect * most[c, b, t]) - planned_kw
        high_kw[h] += min(effect * least[c, b, t], effect * most[c, b, t]) - planned_kw
    for b in range(paths.shape[0]):
        for t in range(paths.shape[1]):
            plan[c, b, t] = paths[b, t]
            least[c, b, t] = most[c, b, t] = levels[paths[b, t]]


@kernel
def _sweep(
    plan: Array, free: Array, bounds: _Ranges, choices: Choices, objective: Packed, prove: bool
) -> int:
    """Go once through the free loads, and count those that changed. Writes the first three.

    Each gets its best levels for hinges in the middle of their ranges. With `prove`, it keeps
    them only if no other levels can gain anywhere in those ranges, and is then free no more.
    """
    _, n_branches, hours = plan.shape
    all_levels, n_levels, dwell_hours, known, free_from, shared_until = choices
    changed = 0
    for c in range(len(plan)):
        if not free[c]:
            continue
        levels, paths = all_levels[c, : n_levels[c]], plan[c].copy()
        start, current, shared = free_from[c], known[c, hours - 1], free_from[c] < shared_until[c]
        gain = np.empty((n_branches, hours, len(levels)))
        proven = True
        for attempt in range(1 + prove):
            # First the gain of each level. Then the most that each could gain over the best.
            _fill_gain(gain, c, levels, paths, bounds, objective, prove, attempt > 0)
            better = paths.copy() if attempt else paths
            improves = _best_tree(gain, dwell_hours[c], start, current, shared, better) > _TOLERANCE
            proven = not improves
        if proven != prove:  # unproven when proving, or no better when responding
            continue
        changed += 1
        free[c] = not prove
        _fix_load(plan, c, levels, paths, bounds, objective)
    return changed
