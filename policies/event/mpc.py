"""`mpc`: a deterministic look-ahead over all resources. It is not in the paper."""

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.threads import one_blas_thread
from lsoc_env.engine.core import Engine
from lsoc_env.model.observed import observed_state
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import Observation, State
from lsoc_env.valuation.marginal_values import MarginalValues
from lsoc_env.valuation.scenarios import Trajectories, expected_draws, play_idle
from policies.event.constraints.flows import LinearFlows, overload_penalties
from policies.event.constraints.formulation import Formulation
from policies.event.constraints.heat import Detail, hot_spot_limit
from policies.event.constraints.resources import add_resources, requests
from policies.event.terminal_values import TerminalValues
from policies.lookahead.solvers import Program
from policies.options import Predictive
from policies.policy import ReadsState

HORIZON = 12
LEAST_FACTOR = 0.005  # of the PTDF, in kW per kW; smaller ones are left out
ROUGH, FINE = Detail(pieces=2, transformers=30, memory_hours=3), Detail(pieces=24)
ROUND_UP_FROM = 0.2  # a unit too many costs far less than one too few
NODES = 10_000


class ModelPredictive(ReadsState):
    """Plans for the expected demand, with no further failure or repair."""

    def __init__(self, problem: Problem, options: Predictive) -> None:
        self.problem, self.options, self.status = problem, options, ""
        self._engine, self._valuation = Engine(problem), MarginalValues(problem)
        self._horizon = options.horizon or max(HORIZON, least_horizon(problem))

    def reset(self) -> None:
        pass

    def act(self, observation: Observation) -> Array:
        with one_blas_thread:
            return self.look_ahead(observed_state(self.problem, observation))[0]

    def look_ahead(self, state: State) -> tuple[Array, float]:
        """The action, and the reward that the plan expects."""
        problem, options = self.problem, self.options
        hours = min(self._horizon, problem.hours - state.hour.item())
        expected = play_idle(self._engine, state, expected_draws(problem, hours))
        idle, prices = expected.pick(0), self._valuation.prices
        marginal_value = None if options.whole else self._marginal_value(expected)
        terminal, goes_on = TerminalValues.none(problem), state.hour[0] + hours < problem.hours
        if marginal_value is not None and (goes_on or options.open_ended):
            terminal = terminal.with_rebound_at(problem, marginal_value[-1] * idle.served[-1])
        model = Formulation(
            problem, state, idle, prices, terminal, "integer" if options.whole else "relaxed"
        )
        families = add_resources(model, marginal_value)
        flows = LinearFlows(model, 0 if options.whole else LEAST_FACTOR)
        if problem.heat:
            detail = (FINE if options.whole else ROUGH)._replace(margin=options.margin)
            hot_spot_limit(flows, problem.heat, detail)
        if not problem.dollars:
            overload_penalties(flows)
        values, objective = self._solve(model.program)
        return requests(model, families, values, state, ROUND_UP_FROM), objective

    def _solve(self, program: Program) -> tuple[Array, float]:
        """The relaxation stands in for an integer program in which the search finds no plan."""
        if self.options.whole:
            found = program.solve(self.options.solver, NODES, has_equalities=True)
            if found.values is not None:
                self.status = found.status
                return found.values, found.objective
        self.status = "relaxed"
        return program.relax(self.options.solver)

    def _marginal_value(self, expected: Trajectories) -> Array:
        """(hours, controlled) at (1 + margin) times the idle flows, with no price on failures."""
        flow_kw = (1 + self.options.margin) * expected.flow_kw
        per_kw = self._valuation.of_edges(expected, flow_kw, np.zeros(expected.out.shape[-1]))
        return np.asarray(self._valuation.of_loads(self._engine, expected, per_kw)[0])


def least_horizon(problem: Problem) -> int:
    """Long enough to see a dwell period end, and a generator arrive."""
    contracts = problem.contracts
    until_release = int((contracts.notice_hours + contracts.dwell_hours.max(1)).max())
    return 1 + max(until_release, problem.generators.travel_hours if problem.generators else 0)
