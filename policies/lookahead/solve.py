"""Solving a Model: presolve, then OR-Tools for each part that is left."""

from typing import NamedTuple

import numpy as np

from lsoc_env.arrays import Array
from policies.lookahead.mip import formulate
from policies.lookahead.model import Model
from policies.lookahead.presolve import independent_parts, restrict
from policies.lookahead.single_load import settle_loads

NODE_LIMIT = 1000


class Solution(NamedTuple):
    plan: Array  # (loads, branches, hours) level indices
    status: str


def solve(model: Model, solver: str, nodes: int = NODE_LIMIT) -> Solution:
    plan, free = presolved(model)
    statuses = set()
    if free.any():
        for loads, part in independent_parts(restrict(model, plan, free)):
            program, y = formulate(part)
            result = program.solve(solver, nodes)
            plan[np.flatnonzero(free)[loads]] = read_plan(part, y, result.values)
            statuses.add(result.status)
    return Solution(plan, max(statuses, default="presolved"))


def presolved(model: Model) -> tuple[Array, Array]:
    """A plan, and a mask of the loads for which it is not yet known to be the best."""
    plan = model.idle_plan()
    free = model.choices.free_from < plan.shape[2]
    if not model.risk:
        settle_loads(model, plan, free)
    return plan, free


def read_plan(model: Model, y: Array, values: Array | None) -> Array:
    if values is None:
        return model.idle_plan()
    return np.where(y[..., 0] >= 0, np.append(values, -1)[y].argmax(-1), model.idle_plan())
