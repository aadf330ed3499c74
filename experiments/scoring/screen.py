"""The screen: how severe each episode of a pool is, as two cheap reference policies find it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import policies
from experiments.scoring.parallel import run_all
from experiments.scoring.scenarios import Seed, of_seeds
from experiments.scoring.scores import batches, total_rewards
from lsoc_env.base.arrays import Array
from lsoc_env.base.cache import on_disk, source_digest
from lsoc_env.model.problem import Problem
from policies.rollout import play_actions, play_batch

RULE = "heat-rule"
IDLE_SHARE, FLOOR_SHARE = 0.1, 0.005


def screen(title: str, pools: Sequence[tuple[Problem, Sequence[Seed]]]) -> Array:
    """F (episodes, 2) under the rule and with nothing done, for each city's seeds in turn."""
    pools = [(_as_it_is(problem), seeds) for problem, seeds in pools]
    jobs = [
        partial(_cached, problem, list(seeds[some]))
        for problem, seeds in pools
        for some in batches(len(seeds))
    ]
    count = sum(len(seeds) for _, seeds in pools)
    return np.concatenate(run_all(f"{title}: screening {count:,} episodes, in batches", jobs))


def severity(f: Array) -> Array:
    """(episodes,) from the screen's F. It stands for how far policies can differ in an episode.

        loss     = the pool's highest F − F,  for each reference policy
        severity = loss of the rule + 0.1 · loss with nothing done + a floor

    Doing nothing shows the cascades that the rule happened to escape. The floor, 0.5% of the mean
    of the rest, keeps the mildest strata from growing without limit.
    """
    loss = (f.max(0) - f) @ [1, IDLE_SHARE]
    return np.asarray(loss + (FLOOR_SHARE * loss.mean() or 1))


def _as_it_is(problem: Problem) -> Problem:
    """A user's meters change no episode, and so must not change which are drawn."""
    acting = tuple(part for part in problem.added if not part.is_passive)
    return problem if len(acting) == len(problem.added) else replace(problem, added=acting)


def _cached(problem: Problem, seeds: list[Seed]) -> Array:
    code = source_digest(Path(policies.__file__).parent), source_digest(Path(__file__).parent)
    return on_disk("screens", (code, problem.key, seeds), lambda: {"f": _play(problem, seeds)})["f"]


def _play(problem: Problem, seeds: list[Seed]) -> Array:
    draws = of_seeds(problem, seeds)
    idle = np.broadcast_to(0, (len(seeds), problem.hours, len(problem.n_choices)))
    rule = play_batch(problem, policies.make(RULE, problem), draws)
    both = rule, play_actions(problem, draws, idle)
    return np.column_stack([total_rewards([steps]) for steps in both])
