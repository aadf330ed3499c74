"""Telling whether a stored row is still what its policy and the simulator give.

Playing an episode anew would not do. On another machine rounding flips an action now and then, and
the episode takes another course from there. So the stored actions are played, which keeps it on
its course, and the policy is asked in every hour what it would do. A flip then counts once.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import policies
from experiments.scoring.episodes import City
from experiments.scoring.evaluation import Result
from experiments.scoring.scenarios import of_seeds
from experiments.scoring.scores import plays, score_actions, total_rewards
from experiments.suites.rows import actions_in
from experiments.suites.suite import Suite
from lsoc_env.base.arrays import Array
from lsoc_env.model.generators import RUN
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import Observation
from policies.policy import is_batched
from policies.registry import with_common
from policies.rollout import Around

MOST_EPISODES, SECONDS = 3, 5.0  # for a row, in the time that its decisions first took
COST_TOLERANCE, LEAST_COST = 0.001, 100  # of an episode's cost, or of so many dollars
# Of the choices. Rounding makes a solver break its ties another way, which a rule seldom has.
RULE_TOLERANCE, SOLVER_TOLERANCE = 0.005, 0.02


class Replay(NamedTuple):
    fault: str  # empty if none was found
    covered: str


def replay(suite: Suite, cities: Sequence[City], row: Result) -> Replay:
    """`cities` are the suite's first that have episodes, as far as the row holds their actions.

    A row is data, and no file that it names is run. So for a policy that is not built in, the
    costs alone are checked.
    """
    by_city = [
        score_actions(city.problem, of_seeds(city.problem, city.seeds), actions)["statistics"]
        for city, actions in actions_in(cities, row)
    ]
    f = np.concatenate(by_city)[:, 0]
    covered = f"its costs in {len(f)} of {len(row.f)} episodes"
    covered += f" ({len(by_city)} of {len(np.unique(suite.design.city))} cities)"
    errors = np.abs(row.f[: len(f)] - f) / np.abs(f).clip(min=LEAST_COST)
    if (error := errors.max()) > COST_TOLERANCE:
        city, seed = suite.episodes[int(errors.argmax())]
        fault = f"the cost of its actions is {error:.1%} off its stored cost"
        return Replay(f"{fault}, in city {city} with the seed {seed}", covered)
    if not row.entry.is_ours:
        return Replay("", covered)
    chosen = chosen_episodes(suite, row)
    covered += f" and its choices in {len(chosen)}"
    return Replay(_other_choices(cities[0], row, chosen), covered)


def chosen_episodes(suite: Suite, row: Result) -> list[int]:
    """The first city's most severe episodes that fit into the time, or else its quickest one."""
    assert suite.design.stratum is not None
    seconds, chosen = row.seconds[: len(row.actions)].sum(1), list[int]()
    for episode in np.argsort(suite.design.stratum[: len(seconds)], kind="stable").tolist():
        if len(chosen) < MOST_EPISODES and seconds[[*chosen, episode]].sum() <= SECONDS:
            chosen.append(episode)
    return chosen or [int(seconds.argmin())]


def _other_choices(city: City, row: Result, chosen: list[int]) -> str:
    """The fault, if in most episodes too many differ of the choices where either side acts."""
    problem, stored, name = city.problem, row.actions[chosen], row.entry.name
    draws = of_seeds(problem, [city.seeds[episode] for episode in chosen])
    policy = policies.make(name, problem, **row.entry.options)
    batched = is_batched(policy)
    held = _Held(policy, stored.swapaxes(0, 1) if batched else np.concatenate(stored))
    total_rewards(plays(problem, held, draws, batched))  # plays them, so that `held` takes notes
    wanted = np.stack(held.wanted, axis=1).reshape(stored.shape)
    solves = "solver" in with_common(name, solver=None) and not batched
    if solves:
        wanted, stored = (_without_ties(problem, actions) for actions in (wanted, stored))
    differ, act = (wanted != stored).sum((1, 2)), ((wanted > 0) | (stored > 0)).sum((1, 2))
    share = np.median(differ / act.clip(min=1))
    is_stale = share > (SOLVER_TOLERANCE if solves else RULE_TOLERANCE)
    return f"{share:.1%} of the policy's choices differ from the stored ones" if is_stale else ""


def _without_ties(problem: Problem, actions: Array) -> Array:
    """Which generator goes where is often a tie. Keep only how many stay off, run and leave."""
    actions, generators = actions.copy(), problem.action_slices.get("generators", slice(0))
    actions[..., generators] = np.sort(actions[..., generators].clip(max=RUN + 1))
    return actions


class _Held(Around):
    """Plays the given actions (decisions, ...), and notes what the policy wanted in their place."""

    def __init__(self, policy: Any, actions: Array) -> None:
        super().__init__(policy)
        self._actions, self.wanted = actions, list[Array]()

    def act(self, observation: Observation) -> Array:
        return self._instead_of(self.policy.act(observation))

    def act_batch(self, observations: Observation) -> Array:
        return self._instead_of(self.policy.act_batch(observations))

    def _instead_of(self, wanted: Array) -> Array:
        self.wanted.append(np.array(wanted, ndmin=2))
        return np.asarray(self._actions[len(self.wanted) - 1], np.int64)
