"""From a situation to notices: plan, check in AC, tighten and plan again, then value each."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from experiments.dispatch.ac_check import AcCheck, check_in_ac, dc_flows, served_kva
from experiments.dispatch.notices import SENT, STATUSES, Notice, notices_of, state_after
from experiments.terminal import progress
from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import listing
from lsoc_env.grid.model import KINDS
from lsoc_env.model.draws import supposed_draws
from lsoc_env.model.problem import Problem
from policies.policy import FixedPolicy, Policy
from policies.rollout import play


class Round(NamedTuple):
    name: str
    problem: Problem  # with the ratings that it planned for
    levels: Array  # (hours, curtailable)
    check: AcCheck


class Plan(NamedTuple):
    rounds: list[Round]  # the first gives no new notice
    chosen: Round
    notices: list[Notice]  # those to send now first, each group by value


def make_plan(
    problem: Problem, factory: Callable[[Problem], Policy], given: list[Notice], replans: int
) -> Plan:
    """The plan is what the policy does if no feeder fails by chance.

    Of all rounds, the one with the fewest diverging hours and then the least AC overload is kept.
    """
    state = state_after(problem, given)

    def attempt(name: str, current: Problem, policy: Policy) -> Round:
        steps = play(current, policy, supposed_draws(current), state)
        levels = np.concatenate([step.outcome.levels for step in steps])
        return Round(name, current, levels, check_in_ac(current, levels))

    rounds = [attempt("no new notice", problem, FixedPolicy(problem, state.notified[0, -1]))]
    current = problem
    with progress("planning", replans + 1) as advance:
        for number in range(replans + 1):
            name = f"tightened {number}" if number else "DC plan"
            rounds.append(attempt(name, current, factory(current)))
            advance()
            if not rounds[-1].check.missed(current).any():
                advance(replans - number)
                break
            current = replace(current, rating_kva=rounds[-1].check.tightened(current))
    chosen = min(rounds[1:], key=lambda r: (r.check.diverged.sum(), np.nansum(r.check.overload)))
    notices = notices_of(problem, given, chosen.levels)
    _appraise(chosen.problem, chosen.levels, notices)
    notices.sort(key=lambda n: (STATUSES.index(n.status), -np.nan_to_num(n.value), n.load, n.start))
    return Plan(rounds, chosen, notices)


def _appraise(problem: Problem, levels: Array, notices: list[Notice]) -> None:
    """Set each new notice's value: F with it, less F if the level before it went on instead."""
    radial, costs, grid = problem.network.radial, problem.costs, problem.grid
    margin = problem.margin * [
        problem.network.served(out) for out in problem.failures.scheduled[:-1]
    ]

    def outcome(plan: Array) -> tuple[float, Array]:
        flow_kw = dc_flows(problem, plan)
        overload = (np.abs(flow_kw)[:, radial.edge] / costs.limit_kw - 1).clip(min=0).sum(0)
        return (served_kva(problem, plan) * margin).sum() - costs.total(flow_kw).sum(), overload

    f, overload = outcome(levels)
    for earlier, notice in zip([None, *notices], notices, strict=False):
        if notice.status == SENT:
            continue
        before = earlier.level if earlier and earlier.load == notice.load else 0
        without = levels.copy()
        without[notice.start : notice.end, notice.load] = problem.contracts.levels[
            notice.load, before
        ]
        f_without, overload_without = outcome(without)
        relief = overload_without - overload
        ranked = np.argsort(-relief, kind="stable")[
            : (relief > max(0.1 * relief.max(), 1e-4)).sum()
        ]
        notice.value = float(f - f_without)
        notice.relieves = listing(
            (
                f"{KINDS[grid.feeders.kind[b]]} {grid.branches.name[b]}"
                for b in radial.branch[ranked]
            ),
            3,
        )
