"""What episodes come to on the full network, added up as they are played."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.engine.ledger import Ledger
from lsoc_env.engine.settlement import DEMAND_KVA, OVERLOAD, UNSERVED_KVA
from lsoc_env.engine.threaded import joined
from lsoc_env.model.failures import describe_path
from lsoc_env.model.problem import Problem
from policies.rollout import Step, play, play_actions, play_batch

STATISTICS = ("F", "curt_pct", "transf_over_pct", "cable_over_pct", "overload", "rejected")
# Episodes that are played at once. It is fixed, since batches of other sizes round differently.
BATCH = 64

#: Arrays by name, each with a row for each episode, as the cache stores them:
#: `actions` (hours, entries), `statistics` (STATISTICS,), `failures` as text, the sums of the
#: `ledger`, and each decision's `seconds` (hours,). `status` lists the solvers' statuses.
Scores = dict[str, Array]


def batches(episodes: int, size: int = BATCH) -> list[slice]:
    return [slice(first, first + size) for first in range(0, episodes, size)]


def plays(problem: Problem, policy: Any, draws: Array, batched: bool) -> list[Iterable[Step]]:
    """The steps of each batch of the episodes, or else of each episode."""
    if batched:
        return [play_batch(problem, policy, draws[some]) for some in batches(len(draws))]
    return [play(problem, policy, episode) for episode in draws]


def total_rewards(played: Iterable[Iterable[Step]]) -> Array:
    return np.hstack([sum(step.outcome.reward for step in steps) for steps in played])


def ledger_names(problem: Problem) -> list[str]:
    return Ledger(problem).names if problem.parts else []


def score_steps(problem: Problem, steps: Iterable[Step]) -> Scores:
    """The scores of a batch of episodes, from the very steps in which they are played."""
    hourly, statuses, peak_flow = [], [], np.zeros(())
    for step in steps:
        outcome, batch = step.outcome, len(step.state.hour)
        peak_flow = np.maximum(peak_flow, np.abs(step.outcome.edge_flow))
        action = step.action.reshape(batch, -1).astype(np.int16)
        ledger = np.empty((batch, 0)) if outcome.ledger is None else outcome.ledger
        played = outcome.reward, outcome.totals, outcome.rejected.sum(1), ledger
        hourly.append((action, step.state.out, *played, np.full(batch, step.seconds / batch)))
        statuses.append(step.status)
    actions, out, rewards, totals, rejected, ledger, seconds = (
        np.stack(part, axis=1) for part in zip(*hourly, strict=True)
    )
    return {
        "actions": actions,
        "statistics": _statistics(problem, rewards, totals.sum(1), peak_flow, rejected),
        "failures": np.array([describe_path(problem.grid, path) for path in out]),
        "ledger": ledger.sum(1),
        "seconds": seconds,
        "status": np.array(statuses),
    }


def score_actions(problem: Problem, draws: Array, actions: Array) -> Scores:
    """The scores of actions (episodes, hours, entries) that were fixed beforehand."""
    played = (play_actions(problem, draws[some], actions[some]) for some in batches(len(draws)))
    return dict(joined([score_steps(problem, steps) for steps in played]))


def _statistics(
    problem: Problem, rewards: Array, totals: Array, peak_flow: Array, rejected: Array
) -> Array:
    ever_over = problem.overloaded(peak_flow)
    n_transformers = len(problem.network.radial.transformers)
    n_cables = (problem.grid.feeders.of_branch >= 0).sum() - n_transformers
    return np.column_stack(
        [
            rewards.sum(1),
            100 * totals[:, UNSERVED_KVA] / totals[:, DEMAND_KVA].clip(min=1e-12),
            100 * ever_over[:, :n_transformers].sum(1) / max(n_transformers, 1),
            100 * ever_over[:, n_transformers:].sum(1) / max(n_cables, 1),
            totals[:, OVERLOAD],
            rejected.sum(1),
        ]
    )


class Trace(NamedTuple):
    """Episodes hour by hour, for pictures of them."""

    out: Array  # (episodes, hours, feeders)
    levels: Array  # (episodes, hours, curtailable)
    over: Array  # (episodes, hours, components) beyond the rating
    totals: Array  # (episodes, hours, columns of the settlement)
    rewards: Array  # (episodes, hours)
    rejected: Array  # (episodes, hours, entries of an action)
    part_state: dict[str, Array]  # after each hour (episodes, hours, size)
    ledger: dict[str, Array]  # (episodes, hours)
    lost_kw: Array  # (episodes, hours, loads); with no loads where the Problem does not name them


def replay(problem: Problem, draws: Array, actions: Array) -> Trace:
    """Play given actions (episodes, hours, entries), all episodes at once."""
    hours = []
    for step in play_actions(problem, draws, actions):
        outcome, over = step.outcome, problem.overloaded(step.outcome.edge_flow)
        ledger = np.empty((len(draws), 0)) if outcome.ledger is None else outcome.ledger
        lost_kw = np.empty((len(draws), 0)) if outcome.lost_kw is None else outcome.lost_kw
        played = outcome.levels, over, outcome.totals, outcome.reward, outcome.rejected
        hours.append((step.state.out, *played, step.following.part_state, ledger, lost_kw))
    *played_hours, part_state, ledger, lost_kw = (
        np.stack(part, axis=1) for part in zip(*hours, strict=True)
    )
    by_name = dict(zip(ledger_names(problem), np.moveaxis(ledger, -1, 0), strict=True))
    return Trace._make([*played_hours, problem.named(part_state), by_name, lost_kw])
