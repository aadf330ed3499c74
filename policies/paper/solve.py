"""Solving a Model: presolve, a starting plan, then OR-Tools for each part that is left."""

import math
from typing import NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array
from policies.lookahead.contracts import TIE_BREAK
from policies.paper.local_search import closest_calls, improve
from policies.paper.mip import formulate, read_plan
from policies.paper.model import Model
from policies.paper.presolve import independent_parts, restrict
from policies.paper.single_load import settle_loads

# From best to worst. A solve reports the worst among its parts.
STATUSES = ("presolved", "optimal", "work limit", "restricted", "local search")


class Effort(NamedTuple):
    """Limits in work, never in time, so that results repeat."""

    nodes: int = 1000
    tolerance: float = 0.0  # a share of the whole objective that will do, besides each part's gap
    # In level variables and hinges. Of a larger part the solver gets some loads.
    size: float = math.inf


class Solution(NamedTuple):
    plan: Array  # (loads, branches, hours) level indices
    status: str
    bound: float  # on the objective


def solve(model: Model, solver: str, effort: Effort = Effort()) -> Solution:  # noqa: B008
    plan = model.idle_plan()
    free = model.choices.free_from < plan.shape[2]
    if not model.risk:
        settle_loads(model, plan, free)
    slack = TIE_BREAK * len(plan) * plan.shape[2]
    if not free.any():
        return Solution(plan, "presolved", model.objective(plan) + slack)

    constant, parts = independent_parts(restrict(model, plan, free))
    gap = effort.tolerance * abs(constant) / len(parts)
    bound, statuses = constant + slack, []
    for loads, part in parts:
        plan[np.flatnonzero(free)[loads]], status, most = _solve_part(part, solver, effort, gap)
        bound += most
        statuses.append(status)
    return Solution(plan, max(statuses, key=STATUSES.index), bound)


def _solve_part(part: Model, solver: str, effort: Effort, gap: float) -> Solution:
    plan = improve(part)
    if _size(part) <= effort.size:
        return _with_solver(part, plan, solver, effort.nodes, gap)
    if not effort.size:
        return Solution(plan, "local search", math.inf)
    ranked, count = closest_calls(part, plan), len(plan)
    smaller = part
    while _size(smaller) > effort.size and count > 1:
        count = max(1, int(count * min(0.8, effort.size / _size(smaller))))
        chosen = np.isin(np.arange(len(plan)), ranked[:count])
        smaller = restrict(part, plan, chosen)
    if smaller is not part:  # for one load alone, local search has done all that can be done
        plan[chosen] = _with_solver(smaller, plan[chosen], solver, effort.nodes, gap).plan
    return Solution(plan, "restricted", math.inf)


def _size(model: Model) -> int:
    choices = model.choices
    open_hours = (choices.known.shape[1] - choices.free_from).clip(min=0)
    return int(open_hours @ choices.n_levels * (model.branch.max() + 1) + len(model.hinges.hour))


def _with_solver(model: Model, start: Array, solver: str, nodes: int, gap: float) -> Solution:
    program, y = formulate(model, start)
    result = program.solve(solver, nodes, absolute_gap=gap)
    found = [start] if result.values is None else [start, read_plan(model, y, result.values)]
    return Solution(max(found, key=model.objective), result.status, result.bound)
