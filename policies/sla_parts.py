"""SLA where parts act: `mpc`'s resources, under the costs expected over sampled futures."""

from functools import partial

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError
from lsoc_env.base.threads import one_blas_thread
from lsoc_env.engine.core import Engine
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import Observation, State, observed_state
from policies.lookahead.model import emphasis
from policies.lookahead.parts.curtailment import sheddable_kw
from policies.lookahead.parts.frame import Frame
from policies.lookahead.parts.futures import expected_draws, play_idle, spread_draws
from policies.lookahead.parts.network import Flows, curves_of_risk
from policies.lookahead.parts.outlook import Reserves, priced_failures
from policies.lookahead.parts.plan import add_resources, requests
from policies.lookahead.parts.worth import Appraiser
from policies.mpc import LEAST_EFFECT, least_horizon
from policies.options import Stochastic
from policies.policy import ReadsState

SAMPLING_STREAM = 22  # second word of the random seed; evaluation uses others
DAY_HOURS = 24
RENEW_HOURS = 6  # an outlook lasts so long, or until a feeder fails or returns
FAR_SAMPLES = 3  # for each of `samples`
MOST_CURVES = 300
ROUND_UP_FROM = 0.4


class Outlook:
    """The cost of each feeder's failure, and samples of the worth in every hour to come.

    The coming day is sampled anew as things change. Later hours hardly depend on the present, and
    keep the larger sample that was drawn first.
    """

    def __init__(self, problem: Problem, options: Stochastic, appraiser: Appraiser) -> None:
        self._problem, self._options, self._appraiser = problem, options, appraiser
        self._count = max(options.samples, 1)
        self._failing = Engine(problem, len(problem.grid.feeders.name) + 1)
        self._engines = {n: Engine(problem, n * self._count) for n in (1, FAR_SAMPLES)}
        self.forget()

    def forget(self) -> None:
        self._made_for: State | None = None

    def renew(self, state: State, rng: np.random.Generator) -> None:
        problem, options, last, now = (
            self._problem,
            self._options,
            self._made_for,
            state.hour.item(),
        )
        if last and not 0 <= now - last.hour.item() <= RENEW_HOURS:
            last = None  # another episode, or one that did not come through `act`
        if last and now < last.hour.item() + RENEW_HOURS and (last.out == state.out).all():
            return
        self._made_for, self.failure_costs = state, np.zeros(state.out.shape[1])
        if options.cascades is not False and not problem.failures_are_fixed:
            self.failure_costs = priced_failures(self._failing, state, options.caution)
        engine = self._engines[1 if last else FAR_SAMPLES]
        hours = min(DAY_HOURS if last else problem.hours, problem.hours - now)
        futures = play_idle(engine, state, _draws(problem, options, rng, hours, engine.batch))
        if not last:
            self._worth = np.zeros((engine.batch, problem.hours, len(problem.controlled)))
            self._sheddable_kw = np.zeros((engine.batch, problem.hours, len(problem.contracts)))
        again = np.arange(len(self._worth)) % engine.batch
        worth = self._appraiser.worth(engine, futures, self.failure_costs)
        self._worth[:, now : now + hours] = options.reserve * worth[again]
        most_kw = sheddable_kw(problem, futures) * problem.contracts.levels[:, -1]
        self._sheddable_kw[:, now : now + hours] = most_kw[again]

    def reserves(self, hour: int) -> Reserves:
        later = self._worth[:, hour:], self._sheddable_kw[:, hour:]
        return Reserves.of(self._problem, self._appraiser.prices, *later)


def _draws(
    problem: Problem, options: Stochastic, rng: np.random.Generator, hours: int, count: int
) -> Array:
    if options.samples:
        return spread_draws(problem, rng, hours, count)
    return expected_draws(problem, hours, count)


class StochasticDispatch(ReadsState):
    """One plan for all the futures, of which it carries out the first hour."""

    def __init__(self, problem: Problem, options: Stochastic) -> None:
        if options.network != "full":
            raise InputError("sla: heat, budgets and sources need the full network")
        self.problem, self.options, self.status = problem, options, "relaxed"
        self._horizon = options.horizon or least_horizon(problem)
        self._appraiser = Appraiser(problem)
        self._outlook = Outlook(problem, options, self._appraiser)
        self._expecting, self._sampling = Engine(problem), Engine(problem, max(options.samples, 1))

    def reset(self) -> None:
        self._outlook.forget()

    def act(self, observation: Observation) -> Array:
        with one_blas_thread:
            return self._decide(observed_state(self.problem, observation))

    def _decide(self, state: State) -> Array:
        problem, options, appraiser, outlook = (
            self.problem,
            self.options,
            self._appraiser,
            self._outlook,
        )
        now = state.hour.item()
        hours = min(self._horizon, problem.hours - now)
        rng = np.random.default_rng([options.seed, SAMPLING_STREAM, now])
        outlook.renew(state, rng)
        draws = _draws(problem, options, rng, hours, self._sampling.batch)
        futures = play_idle(self._sampling, state, draws)
        count = len(futures.reward)
        weights = emphasis(
            futures.reward.sum(1), np.full(count, 1 / count), options.risk, options.tail
        )
        mean = partial(np.tensordot, weights, axes=1)
        per_kw = appraiser.of_edges(futures, futures.flow_kw, outlook.failure_costs)
        worth = mean(appraiser.of_loads(self._sampling, futures, per_kw) * futures.served)

        expected = play_idle(self._expecting, state, expected_draws(problem, hours)).pick(0)
        prices = appraiser.prices._replace(trip=options.inertia * appraiser.prices.trip)
        frame = Frame(problem, state, expected, prices, outlook.reserves(now + hours), "relaxed")
        kinds = add_resources(frame, worth + prices.cut_off * ~expected.served)
        frame.program.reward(frame.change, -worth)

        def marginal(shift_kw: Array) -> Array:
            flow_kw = futures.flow_kw + shift_kw
            return np.asarray(mean(appraiser.of_edges(futures, flow_kw, outlook.failure_costs)))

        curves_of_risk(Flows(frame, LEAST_EFFECT), marginal, mean(per_kw), MOST_CURVES)
        return requests(frame, kinds, frame.program.relax()[0], state, ROUND_UP_FROM)
