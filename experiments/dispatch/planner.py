"""From a situation to notices: plan, check in AC, tighten and plan again, then value each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from experiments.dispatch.ac_check import AcCheck, check_in_ac, model_name
from experiments.dispatch.notice_values import worthwhile
from experiments.dispatch.notices import STATUSES, Notice
from experiments.dispatch.trajectory import Trajectory
from experiments.scoring.progress import progress
from lsoc_env.base.arrays import Array
from lsoc_env.model.draws import supposed_draws
from lsoc_env.model.heat import ageing
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import State
from lsoc_env.task.parts import rerated
from lsoc_env.valuation.thermal import oil_limit_c
from policies.policy import FixedPolicy, Policy
from policies.rollout import play

REVISED = "revised"  # the round without the notices that lose


class Round(NamedTuple):
    name: str
    problem: Problem  # with the ratings that it planned for
    trajectory: Trajectory
    check: AcCheck

    @staticmethod
    def checked(name: str, problem: Problem, trajectory: Trajectory) -> "Round":
        check = check_in_ac(problem, trajectory.played.levels, trajectory.more_kw)
        return Round(name, problem, trajectory, check)

    def temperatures(self, in_ac: bool) -> tuple[Array, Array]:
        """Oil and hot spots (hours, transformers). DC stands in where AC diverged."""
        loading = np.where(in_ac & ~self.check.diverged[:, None], self.check.ac, self.check.dc)
        n = len(self.problem.network.radial.transformers)
        return self.trajectory.temperatures(self.problem, loading[:, :n])

    def hot_spots(self) -> tuple[Array, Array]:
        """By DC, and by AC."""
        return self.temperatures(False)[1], self.temperatures(True)[1]

    def part_state(self) -> Array:
        """(2, width) as this hour and the next begin, with the oil that AC expects."""
        part_state = self.trajectory.part_state[:2].copy()
        if self.problem.heat:
            oil_c = self.temperatures(True)[0][0]
            limit_c = min(self.problem.heat.settings.limit_c, oil_limit_c(self.problem.heat))
            self.problem.named(part_state)["oil"][1] = oil_c.clip(max=limit_c)
        return part_state

    def harm(self) -> tuple[float, ...]:
        """In AC: hours that diverge, then any ageing, then overload."""
        aged = ageing(self.hot_spots()[1]).sum() if self.problem.heat else 0.0
        return self.check.diverged.sum(), aged, np.nansum(self.check.overload)


class Plan(NamedTuple):
    rounds: list[Round]  # the first gives no new notice
    chosen: Round
    notices: list[Notice]  # those to send now first, each group by value
    value: float  # of all the new ones together


def make_plan(
    problem: Problem,
    factory: Callable[[Problem], Policy],
    given: list[Notice],
    state: State,
    replans: int,
) -> Plan:
    """The plan is what the policy does if no feeder fails by chance.

    Of all rounds, the one that does the least harm is kept, and revised if it loses.
    """

    def attempt(name: str, current: Problem, policy: Policy) -> Round:
        actions = [step.action for step in play(current, policy, supposed_draws(current), state)]
        return Round.checked(name, current, Trajectory.of(current, np.array(actions), state))

    rounds = [attempt("no new notice", problem, FixedPolicy(problem, state.notified[0, -1]))]
    current = problem
    with progress("planning", replans + 1) as advance:
        for number in range(replans + 1):
            name = f"tightened {number}" if number else f"{model_name(problem)} plan"
            rounds.append(attempt(name, current, factory(current)))
            advance()
            if not rounds[-1].check.missed(current).any():
                advance(replans - number)
                break
            current = rerated(current, rounds[-1].check.tightened(current))
    chosen = min(rounds[1:], key=Round.harm)
    trajectory, notices, value = worthwhile(chosen.problem, state, given, chosen.trajectory)
    if trajectory is not chosen.trajectory:
        rounds.append(chosen := Round.checked(REVISED, chosen.problem, trajectory))
    notices.sort(key=lambda n: (STATUSES.index(n.status), -np.nan_to_num(n.value), n.load, n.start))
    return Plan(rounds, chosen, notices, value)
