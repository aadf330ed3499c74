"""The most that any policy could earn in a scenario, knowing all of it beforehand."""

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.engine.core import Engine
from lsoc_env.engine.transition import transition
from lsoc_env.model.meters import Meters
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import initial_state
from policies.lookahead.build import Future, build_model
from policies.lookahead.model import Choices
from policies.lookahead.solve import Effort, solve
from policies.lookahead.solvers import GAP
from policies.lookahead.views import full_view
from policies.rolling import notices

EFFORT = Effort(nodes=20, tolerance=GAP)


def why_no_bound(problem: Problem) -> str | None:
    if problem.failures.stress:
        return "failures depend on overload here, so no future is fixed apart from the actions"
    if not all(isinstance(part, Meters) for part in problem.parts):
        return "it covers the paper's world alone, without the parts of Event"
    return None


def hindsight(problem: Problem, draws: Array, solver: str = "scip") -> tuple[float, Array, str]:
    """The bound on F for an episode's draws, the best actions found, and the solver's status.

    The model is the env's own, with no effect left out. The bound is the solver's dual bound, so
    it holds however early the solver stops.
    """
    if reason := why_no_bound(problem):
        raise ValueError(reason)
    contracts, engine = problem.contracts, Engine(problem)
    states = [initial_state(problem, draws[:1])]
    idle = np.zeros((1, len(contracts)), np.int64)
    for hour in range(1, problem.hours):
        states.append(transition(engine, states[-1], idle, draws[hour, None])[0])
    future = Future(
        np.concatenate([state.out for state in states]),
        np.concatenate([problem.demand.actual_kva(s.day, s.hour, s.error) for s in states]),
        contracts.delivered(draws[1:]),
    )
    choices = Choices.of(contracts, states[0], problem.hours)
    model = build_model(problem, full_view, choices, [future], np.zeros(1, int))
    plan, status, bound = solve(model, solver, EFFORT)
    return bound, notices(contracts, states[0], plan[:, 0]), status
