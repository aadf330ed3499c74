"""`experiments.evaluate`: the leaderboard from Python."""

import contextlib
import os
import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.output.results import versioned
from experiments.scoring import episodes as sampling
from experiments.scoring.evaluation import BOUND, Entry
from experiments.scoring.leaderboard import Leaderboard, entry_of, run_leaderboard
from experiments.scoring.parallel import workers
from experiments.scoring.strata import pool_for
from experiments.scoring.tasks import choose_cities
from experiments.scoring.unfinished import UNFINISHED, resumable
from experiments.suites.board import run_suite
from experiments.suites.rows import stored_rows
from experiments.suites.suite import Suite
from lsoc_env.base.errors import InputError, warn
from lsoc_env.base.memo import forget_all


def evaluate(
    policies: Sequence[Any] | Mapping[str, Any] = (),
    env: Any = None,
    episodes: int | None = None,
    *,
    suite: str | None = None,
    rows: str | os.PathLike[str] | None = None,
    stratified: bool | None = None,
    pool: int | None = None,
    cities: int | None = None,
    split: str | None = None,
    secret: str | None = None,
    bound: bool = True,
    jobs: int = 1,
    time_limit: float | None = None,
    resume: str | os.PathLike[str] | None = None,
    records: bool = False,
    **settings: Any,
) -> Any:
    """Play policies on the same episodes, and return the rows of `leaderboard.csv` as a DataFrame.

    A policy that fails has its cause in the column `error`, and in a warning of the `lsoc` logger.

    Args:
        policies: Names as `policies.make` takes them; or labels mapped to such names, to
            factories that take a Problem, to objects with `act`, or to stable-baselines3 models.
        env: A registered id, a study's TOML file, an env without wrappers, or a Problem. The
            default is `lsoc/Exp1-v0`.
        episodes: In all, dealt out over the cities. The default is 100.
        suite: `event-v1`, `event-v1-validation` or `event-v1-quick`. The policies play that suite's
            episodes, and its stored rows are added. Arguments that would change its task or its
            episodes are refused. With no policy, the stored rows are returned alone.
        rows: A folder of further stored rows of that suite, as `lsoc suite store` writes them.
        stratified: Draw the episodes by severity from a screened pool, and weight them. Where a
            few episodes carry much of the cost, that tells policies apart far sooner.
        pool: The size of that pool; 40 times `episodes` by default, and at most 10,000.
        cities: How many of the split's cities, in place of the task's own.
        split: `test` by default, `validation`, or `private` for seeds that follow from `secret`.
        secret: Without one, private seeds are new at each call.
        bound: Whether to add the bound, where there is one.
        jobs: Processes. Objects always play in this one.
        time_limit: Seconds for building a policy, and for each of its decisions. A slower one
            fails. An object cannot be stopped, and is refused.
        resume: A folder in which the finished episodes of named policies wait, so that the same
            call goes on from them after an interruption.
        records: Also return a DataFrame with a row for each policy and episode.
        settings: Change the task, as in `gymnasium.make`.

    Returns:
        A pandas DataFrame with a row for each policy. Its `mean` is that of an episode's total
        reward, which on Event is minus the cost in dollars. On a suite it also has the columns
        `cost`, `pct_of_rule` and `stored`. With `records`, a pair of DataFrames.
    """
    if isinstance(policies, str | os.PathLike):
        policies = [policies]
    if not isinstance(policies, Mapping):
        if not all(isinstance(name, str | os.PathLike) for name in policies):
            raise InputError('policies: give objects and factories a label, as in {"mine": agent}')
        policies = {os.fspath(name): name for name in policies}
    if not (policies or suite) or jobs < 1 or (secret is not None and split != "private"):
        raise InputError('evaluate needs a policy, jobs ≥ 1, and split="private" for a secret')
    entries = [entry_of(str(label), policy, {}) for label, policy in policies.items()]
    if time_limit is not None and (not time_limit > 0 or any(e.is_object for e in entries)):
        raise InputError("time_limit: must be above 0, and is for names and factories, not objects")
    forget_all()  # whatever the caller's policies have done to shared things so far
    chosen = {"env": env, "episodes": episodes, "stratified": stratified, "pool": pool}
    chosen |= {"cities": cities, "split": split, "secret": secret}
    given = {name: value for name, value in chosen.items() if value is not None}
    if rows is not None and suite is None:
        raise InputError("rows: is for a suite")
    kept = contextlib.nullcontext() if resume is None else resumable(Path(resume, UNFINISHED))
    with workers(jobs, time_limit=time_limit), kept:
        if suite is None:
            board = _on_own_episodes(entries, settings, bound, **given)
        else:
            frozen = Suite.load(suite)
            frozen.refuse_changes(given | settings)
            stored = stored_rows(frozen, None if rows is None else Path(rows), not entries)
            board = run_suite(frozen, entries, stored)
    for text in board.notes:
        if text.startswith("warning"):
            warn(text)
    for row in board.rows:
        if row["error"]:
            warn("policy %s failed %s", row["policy"], row["error"])
    table = pd.DataFrame(versioned(board.rows))
    if records:
        return table, pd.DataFrame(versioned(board.episode_rows(split != "private")))
    return table


def _on_own_episodes(
    entries: list[Entry],
    settings: dict[str, Any],
    bound: bool,
    env: Any = "lsoc/Exp1-v0",
    episodes: int = 100,
    stratified: bool = False,
    pool: int | None = None,
    cities: int | None = None,
    split: str = "test",
    secret: str | None = None,
) -> Leaderboard:
    secret = secrets.token_hex() if secret is None else secret
    pool = pool_for(episodes, stratified, pool)
    found = choose_cities(env, settings, pool or episodes, cities, split, secret)
    chosen = sampling.stratified(split, found, episodes) if pool else sampling.plain(found)
    return run_leaderboard(chosen, entries, Entry(BOUND, BOUND, {}) if bound else None)
