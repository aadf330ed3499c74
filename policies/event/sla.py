"""`sla` on Event: `mpc`'s resources, under the costs expected over sampled scenarios."""

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError
from lsoc_env.base.threads import one_blas_thread
from lsoc_env.engine.core import Engine
from lsoc_env.model.observed import observed_state
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import Observation, State
from lsoc_env.valuation.marginal_values import MarginalValues
from lsoc_env.valuation.scenarios import Trajectories, expected_draws, play_idle
from policies.event.constraints.flows import LinearFlows, convex_flow_costs
from policies.event.constraints.formulation import Formulation
from policies.event.constraints.resources import add_resources, requests
from policies.event.cost_to_go import CostToGo, sample_idle
from policies.event.mpc import LEAST_FACTOR, least_horizon
from policies.lookahead.risk import risk_weights
from policies.options import Stochastic
from policies.policy import ReadsState

SAMPLING_STREAM = 22  # second word of the random seed; evaluation uses others
ANSWERED = 0.05  # a scenario's weight once a later notice could have answered its failure
MOST_CURVES = 300
ROUND_UP_FROM = 0.5


class ExpectedCostLookahead(ReadsState):
    """Makes one plan for all sampled scenarios s, and carries out its first hour.

    The resources' constraints are those of the expected scenario. The network enters through prices
    alone, which `convex_flow_costs` then corrects for larger changes:

        marginal_value[t, l] = Σ_s weights[s, t] · served[s, t, l] · by_scenario[s, t, l]
        objective −= Σ_t,l marginal_value[t, l] · change[t, l]

    `by_scenario` holds the marginal values at load l along each scenario's idle flows. In AC they
    have a part for each kvar too.
    """

    def __init__(self, problem: Problem, options: Stochastic) -> None:
        if options.network != "full":
            raise InputError("sla: heat, budgets and sources need the full network")
        self.problem, self.options, self.status = problem, options, "relaxed"
        self._horizon = options.horizon or least_horizon(problem)
        self._valuation = MarginalValues(problem)
        self._cost_to_go = CostToGo(problem, options, self._valuation)
        self._expecting, self._sampling = Engine(problem), self._cost_to_go.near

    def reset(self) -> None:
        self._cost_to_go.forget()

    def act(self, observation: Observation) -> Array:
        with one_blas_thread:
            return self._decide(observed_state(self.problem, observation))

    def _decide(self, state: State) -> Array:
        problem, options, valuation = self.problem, self.options, self._valuation
        now = state.hour.item()
        hours = min(self._horizon, problem.hours - now)
        rng = np.random.default_rng([options.seed, SAMPLING_STREAM, now])
        self._cost_to_go.renew(state, rng)
        scenarios = sample_idle(self._sampling, state, options, rng, hours)
        weights, failure_costs = self._weights(scenarios), self._cost_to_go.failure_costs

        def mean(values: Array) -> Array:
            return np.asarray(np.einsum("st,stx->tx", weights, values))

        def marginal(shift_kw: Array) -> Array:
            return mean(valuation.of_edges(scenarios, scenarios.flow_kw + shift_kw, failure_costs))

        per_kw = valuation.of_edges(scenarios, scenarios.flow_kw, failure_costs)
        by_scenario = valuation.of_loads(self._sampling, scenarios, per_kw)
        marginal_value = mean(by_scenario * scenarios.served)

        model = self._formulation(state, hours, marginal_value[-1])
        families = add_resources(model, marginal_value + model.prices.cut_off * ~model.idle.served)
        model.price_loads(marginal_value)
        convex_flow_costs(LinearFlows(model, LEAST_FACTOR), marginal, mean(per_kw), MOST_CURVES)
        values, _ = model.program.relax(options.solver)
        return requests(model, families, values, state, ROUND_UP_FROM)

    def _formulation(self, state: State, hours: int, last_marginal_value: Array) -> Formulation:
        """An empty look-ahead on the expected scenario, with its prices and terminal values."""
        problem, options, prices = self.problem, self.options, self._valuation.prices
        expected = play_idle(self._expecting, state, expected_draws(problem, hours)).pick(0)
        prices = prices._replace(trip=options.inertia * prices.trip)
        end = state.hour.item() + hours
        terminal = self._cost_to_go.terminal_values(end)
        if options.open_ended and end == problem.hours:
            terminal = terminal.with_rebound_at(problem, last_marginal_value)
        return Formulation(problem, state, expected, prices, terminal, "relaxed")

    def _weights(self, scenarios: Trajectories) -> Array:
        """The weights (scenarios, hours), which add up to 1 in each hour.

            weights[s, t] ∝ risk_weights[s] · (ANSWERED if answered[s, t] else 1)

        A scenario is `answered` from the hour at which a notice given after its first unscheduled
        failure would take effect, at the contracts' mean notice time. Otherwise the plan would
        insure now against what it can still react to.
        """
        options, (count, hours) = self.options, scenarios.reward.shape
        equal = np.full(count, 1 / count)
        weights = risk_weights(scenarios.reward.sum(1), equal, options.risk, options.tail)
        scheduled = self.problem.failures.scheduled[-1]
        failed = (scenarios.out & ~scenarios.out[:, :1] & ~scheduled).any(2).cumsum(1) > 0
        notice = round(float(self.problem.contracts.notice_hours.mean()))
        answered = np.pad(failed, [(0, 0), (notice, 0)])[:, :hours]
        weights = weights[:, None] * np.where(answered, ANSWERED, 1)
        return np.asarray(weights / weights.sum(0))
