"""`sla` over contracts alone: a two-stage stochastic program. It is not in the paper."""

from dataclasses import replace
from functools import partial

import numpy as np

from lsoc_env.base.arrays import Array, digest
from lsoc_env.engine.core import Engine
from lsoc_env.engine.transition import transition
from lsoc_env.model.draws import draw_width, supposed_draws
from lsoc_env.model.observed import observed_state
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import Observation, State
from lsoc_env.valuation.failures import priced_failures
from lsoc_env.valuation.scenarios import latin_hypercube_draws
from policies.lookahead.contracts import Choices
from policies.lookahead.forecast import Scenario, demand_kva_ahead, expected_scenario
from policies.lookahead.solvers import GAP
from policies.options import Stochastic
from policies.paper.build import Viewer, build_model
from policies.paper.model import Model
from policies.paper.rolling import LookaheadPolicy, notices
from policies.paper.solve import Effort, Solution, solve
from policies.paper.views import full_view, primary_view
from policies.rollout import play

SAMPLING_STREAM = 21  # second word of the random seed; evaluation uses others
LEAST_EFFECT = 0.003  # kW per kVA. Smaller effects of a curtailment are left out of the model.
EFFORT = Effort(nodes=1, tolerance=GAP, size=2500)


class TwoStageLookahead(LookaheadPolicy):
    """Plans on the full network, over scenarios sampled from the Problem's own models.

    The first stage is the notices due now, which are common to all scenarios. Later notices may
    differ between scenarios in which different feeders fail.
    """

    options: Stochastic

    def __init__(self, problem: Problem, options: Stochastic) -> None:
        super().__init__(problem, options)
        contracts = problem.contracts
        sees_release = (contracts.notice_hours + contracts.dwell_hours.max(1)).max() + 1
        self._horizon = options.horizon or int(sees_release)
        full: Viewer = partial(full_view, least_effect=LEAST_EFFECT)
        self._viewer = full if options.network == "full" else primary_view

    def look_ahead(self, state: State) -> Solution:
        hours = min(self._horizon, self.problem.hours - state.hour.item())
        model = self.model(state, hours, self.options.samples, True)
        return solve(model, self.options.solver, EFFORT)

    def plan(self, observation: Observation) -> Array:
        """Actions (hours, loads) from hour 0, to be played whatever happens.

        They are common to all scenarios. With no sampling there is one scenario, and it is rolled
        through as the paper's policies do.
        """
        problem, state = self.problem, observed_state(self.problem, observation)
        if not self.options.samples:
            return np.array([s.action for s in play(problem, self, supposed_draws(problem), state)])
        model = self.model(state, problem.hours, self.options.plan_samples, False)
        plan, self.status, _ = solve(model, self.options.solver, EFFORT)
        return notices(problem.contracts, state, plan[:, 0])

    def model(self, state: State, hours: int, samples: int, reacts: bool) -> Model:
        problem = self.problem
        scenarios = self._sample(state, hours, samples)
        # A failure too late for any notice to answer it within the look-ahead opens no branch.
        seen = max(1, reacts * (hours - problem.contracts.notice_hours.min()))
        paths = np.array([scenario.out[:seen].ravel() for scenario in scenarios])
        branch = np.unique(paths, axis=0, return_inverse=True)[1].ravel()
        choices = Choices.of(problem.contracts, state, hours)
        per_overload = None
        if self.options.cascades and problem.failures.stress:
            engine = Engine(problem, state.out.shape[1] + 1)
            costs = priced_failures(engine, state, self.options.caution)
            per_overload = problem.failures.stress * costs
        model = build_model(problem, self._viewer, choices, scenarios, branch, per_overload)
        risk = self.options.risk if len(scenarios) > 1 else 0.0
        return replace(model, risk=risk, tail=self.options.tail)

    def _sample(self, state: State, hours: int, samples: int) -> list[Scenario]:
        """Play the model on from the state with no new notices, and merge equal scenarios."""
        if not samples:
            return [expected_scenario(self.problem, state, hours)]
        problem, contracts, now = self.problem, self.problem.contracts, state.hour.item()
        stream = np.random.PCG64([self.options.seed, SAMPLING_STREAM, now])
        # A seed's scenarios begin an episode into its stream; released decisions depend on that.
        rng = np.random.Generator(stream.advance((problem.hours + 1) * draw_width(problem)))
        draws = latin_hypercube_draws(problem, rng, hours, samples)
        batch = state.take([0] * samples)
        states, hold = [batch], batch.notified[:, -1].astype(np.int64)
        engine, calm = Engine(problem, samples), np.zeros(batch.out.shape)
        for row in draws[:-1]:
            if problem.failures.stress:
                batch = transition(engine, batch, hold, row)[0]
            else:  # no flow bears on what is sampled
                batch = batch._replace(
                    hour=batch.hour + 1,
                    out=problem.failures.next_outages(batch.hour, batch.out, calm, row),
                    error=problem.demand.next_error(batch.error, row["error"]),
                )
            states.append(batch)
        out = np.stack([batch.out for batch in states], axis=1)
        error = np.stack([batch.error for batch in states], axis=1)
        delivered = contracts.delivered(draws.T)
        keys = [digest(*parts) for parts in zip(out, error, delivered, strict=True)]
        _, first, counts = np.unique(keys, return_index=True, return_counts=True)
        return [
            Scenario(out[at], demand_kva_ahead(problem, state, error[at]), delivered[at], share)
            for at, share in sorted(zip(first, counts / samples, strict=True))
        ]
