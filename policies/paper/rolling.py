"""The paper's three rolling-horizon policies: RH (11), CFA (12) and VFA (15)."""

from dataclasses import replace

import numpy as np

from lsoc_env.base.arrays import Array, digest
from lsoc_env.base.memo import Memo
from lsoc_env.model.contracts import Contracts
from lsoc_env.model.observed import observed_state
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import Observation, State, allowed_levels
from policies.choices import within_rules
from policies.lookahead.contracts import Choices
from policies.lookahead.forecast import expected_scenario
from policies.options import Lookahead, Rolling
from policies.paper.build import build_model
from policies.paper.model import Model
from policies.paper.solve import Effort, Solution, solve
from policies.paper.views import primary_view
from policies.policy import ReadsState

EMERGENCY = 1.35  # the loading from which a transformer that stores heat counts as overloaded
HASTE = Effort(nodes=1, tolerance=1e-3, size=0)

_solved: Memo[tuple[Array, str]] = Memo(20_000)


class LookaheadPolicy(ReadsState):
    """Solves a look-ahead at each step, and gives the notices that are due now.

    A decision depends on the state alone, so one that was met before is not solved again.
    `status` tells how the latest solve ended.
    """

    def __init__(self, problem: Problem, options: Lookahead, *tables: Array | None) -> None:
        self.problem, self.options, self.status = problem, options, ""
        self._key = digest(type(self).__name__, problem.key, options, *tables)

    def reset(self) -> None:
        pass

    def look_ahead(self, state: State) -> Solution:
        raise NotImplementedError

    def act(self, observation: Observation) -> Array:
        state = observed_state(self.problem, observation)

        def decide() -> tuple[Array, str]:
            plan, status, _ = self.look_ahead(state)
            return notices(self.problem.contracts, state, plan[:, 0])[0].astype(np.int8), status

        if self.options.reuse:
            action, self.status = _solved.get(digest(self._key, *state), decide)
        else:
            action, self.status = decide()
        return np.asarray(within_rules(self.problem, state, action)[0])


def notices(contracts: Contracts, state: State, plan: Array) -> Array:
    """The actions (hours, loads) that bring about a plan (loads, hours) from this state on."""
    hours, notice = plan.shape[1], contracts.notice_hours
    due = (np.arange(hours)[:, None] + notice).clip(max=hours - 1)
    return np.where(notice < hours, plan[np.arange(len(plan)), due], state.notified[0, -1])


def with_emergency_ratings(problem: Problem) -> Problem:
    """The paper's objective knows no heat, and would spend every budget on harmless overloads."""
    if not problem.heat:
        return problem
    rating_kva = problem.rating_kva.copy()
    rating_kva[problem.network.radial.transformers] *= EMERGENCY
    return replace(problem, rating_kva=rating_kva)


class RollingHorizon(LookaheadPolicy):
    """RH: one scenario without further failures, on the primary network.

    With `forced` (hours, loads) level indices it is CFA, and with `values` (hours, loads) VFA:

        RH      maximise F over the next H hours
        CFA     the same, with the level notified now set to `forced`, where that is above 0
        VFA     maximise F + Σ_t,c values[t, c] · level[t, c]
    """

    def __init__(
        self,
        problem: Problem,
        options: Rolling,
        forced: Array | None = None,
        values: Array | None = None,
    ) -> None:
        super().__init__(with_emergency_ratings(problem), options, forced, values)
        self._forced, self._values = forced, values
        self._horizon = options.horizon or max(4, problem.contracts.depth + 1)
        self._effort = Effort(options.nodes or Effort().nodes) if problem.is_plain else HASTE

    def choices(self, state: State) -> Choices:
        problem, now = self.problem, state.hour.item()
        hours, ahead = min(self._horizon, problem.hours - now), problem.contracts.notice_hours
        choices = Choices.of(problem.contracts, state, hours)
        if problem.budget:  # one that cannot afford to begin has no choice
            spent = ~allowed_levels(problem, state)[0, :, 1:].any(1) & (state.locked[0] == 0)
            later = spent[:, None] & (np.arange(hours) >= ahead[:, None])
            choices = choices._replace(
                known=choices.known * ~later, free_from=choices.free_from + hours * spent
            )
        if self._forced is None:
            return choices
        level = self._forced[(now + ahead).clip(max=problem.hours - 1), np.arange(len(ahead))]
        return choices.forcing(level * (ahead < hours))

    def model(self, state: State) -> Model:
        problem, now, choices = self.problem, state.hour.item(), self.choices(state)
        hours = choices.known.shape[1]
        scenario = expected_scenario(problem, state, hours)
        model = build_model(problem, primary_view, choices, [scenario], np.zeros(1, int))
        if self._values is not None:
            model = replace(model, slope=model.slope + self._values[now : now + hours].T[:, None])
        return model

    def look_ahead(self, state: State) -> Solution:
        return solve(self.model(state), self.options.solver, self._effort)
