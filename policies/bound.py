"""The most that any policy could earn in a scenario, knowing all of it beforehand."""

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.engine.core import Engine
from lsoc_env.engine.transition import transition
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import initial_state
from lsoc_env.valuation.prices import Prices
from lsoc_env.valuation.scenarios import play_idle
from policies.event.constraints.flows import LinearFlows, overload_penalties
from policies.event.constraints.formulation import Formulation
from policies.event.constraints.heat import Detail, hot_spot_limit
from policies.event.constraints.resources import add_resources, requests
from policies.event.mpc import ROUND_UP_FROM
from policies.event.terminal_values import TerminalValues
from policies.lookahead.contracts import Choices
from policies.lookahead.forecast import Scenario
from policies.lookahead.solvers import GAP
from policies.paper.build import build_model
from policies.paper.rolling import notices
from policies.paper.solve import Effort, solve
from policies.paper.views import full_view

DETAIL = Detail(pieces=4)
EFFORT = Effort(nodes=20, tolerance=GAP)


def why_no_bound(problem: Problem) -> str | None:
    if not all(part.is_passive for part in problem.added):
        return "a program does not know what your own parts do"
    if not problem.failures_are_fixed:
        return "failures depend on overload here, so no future is fixed apart from the actions"
    if problem.heat and problem.names_lost_load:
        return "load is shed at named loads here, and a program only estimates how much"
    return None


def upper_bound(problem: Problem, draws: Array, solver: str = "scip") -> tuple[float, Array, str]:
    """The bound on F for an episode's draws, the best actions found, and the solver's status.

    The model is the env's own, with no effect left out. The bound is the solver's dual bound, so
    it holds however early the solver stops. In AC the model takes each current's projection, which
    is never more than its magnitude. No cost falls as a current grows, so the bound still holds.
    """
    if reason := why_no_bound(problem):
        raise ValueError(reason)
    if not problem.is_plain:
        return _with_parts(problem, draws, solver)
    contracts, engine = problem.contracts, Engine(problem)
    states = [initial_state(problem, draws[:1])]
    idle = np.zeros((1, len(contracts)), np.int64)
    for hour in range(1, problem.hours):
        states.append(transition(engine, states[-1], idle, draws[hour, None])[0])
    scenario = Scenario(
        np.concatenate([state.out for state in states]),
        np.concatenate([problem.demand.actual_kva(s.day, s.hour, s.error) for s in states]),
        contracts.delivered(draws[1:]),
    )
    choices = Choices.of(contracts, states[0], problem.hours)
    model = build_model(problem, full_view, choices, [scenario], np.zeros(1, int))
    plan, status, bound = solve(model, solver, EFFORT)
    return bound, notices(contracts, states[0], plan[:, 0]), status


def _with_parts(problem: Problem, draws: Array, solver: str) -> tuple[float, Array, str]:
    """The optimum of the relaxation, in which any unit may run in part; and its plan, rounded."""
    engine, state = Engine(problem), initial_state(problem, draws[:1])
    idle = play_idle(engine, state, draws[1:, None]).pick(0)
    model = Formulation(
        problem, state, idle, Prices.of(problem), TerminalValues.none(problem), "bound"
    )
    families, flows = add_resources(model, None), LinearFlows(model, 0)
    if problem.heat:
        hot_spot_limit(flows, problem.heat, DETAIL)
    if not problem.dollars:
        overload_penalties(flows)
    (values, bound), actions = model.program.relax(solver), []
    for row in draws[1:, None]:
        actions.append(requests(model, families, values, state, ROUND_UP_FROM))
        state = transition(engine, state, actions[-1][None], row)[0]
    return bound, np.array(actions), "relaxed"
