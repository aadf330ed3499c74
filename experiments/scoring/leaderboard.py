"""Any policies on the same test seeds, as one table."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from experiments.scoring import scenarios
from experiments.scoring.episodes import City, Episodes
from experiments.scoring.evaluation import BOUND, Cities, Entry, Result, Row, evaluate
from experiments.scoring.headroom import why_no_gain
from experiments.scoring.intervals import Design, why_untrusted
from experiments.scoring.ranking import rank
from lsoc_env.base.errors import InputError
from policies.bound import why_no_bound
from policies.registry import check, resolve, with_common


@dataclass
class Leaderboard:
    cities: list[City]
    design: Design
    results: list[Result]  # as `rank` orders them, with the episodes of city after city
    rows: list[Row]
    notes: list[str]

    @property
    def shown(self) -> City:
        """The first that has an episode. The results' `actions` are those in it."""
        return next(city for city in self.cities if city.seeds)

    def episode_rows(self, show_seeds: bool) -> list[Row]:
        """Private seeds give way to numbers from 1."""
        episodes: list[Row] = []
        for at, city in enumerate(self.cities, 1):
            for seed in city.seeds:
                episode = {"seed": seed} if show_seeds else {"episode": len(episodes) + 1}
                if city.grid_seed is not None:
                    episode |= {"grid_seed": city.grid_seed} if show_seeds else {"city": at}
                episodes.append(episode)
        strata = [None] * len(episodes) if self.design.stratum is None else self.design.stratum
        sampling = [
            {"weight": float(weight), "stratum": stratum}
            for weight, stratum in zip(self.design.weight, strata, strict=True)
        ]
        return [
            {"policy": result.entry.label, **episode, **row, "failures": str(failures), **sampled}
            | ({"stored": bool(result.stored)} if "stored" in self.rows[0] else {})
            for result in self.results
            if not result.error
            for episode, row, failures, sampled in zip(
                episodes, result.episode_rows(), result.failures, sampling, strict=True
            )
        ]


def entry_of(label: str, policy: Any, common: dict[str, Any], /, **given: Any) -> Entry:
    """Nothing is reused, so that the times per decision are real."""
    if not isinstance(policy, str | os.PathLike):
        entry = Entry(label, "", {}, given=policy)
        if not (entry.is_object or callable(policy)):
            raise InputError(f"policy {label}: is no name or factory, and has no method act")
        return entry
    name, options = resolve(os.fspath(policy), given)
    options |= with_common(name, reuse=False, **common)
    check(name, options)
    return Entry(label, name, options)


def with_draws(cities: Sequence[City]) -> Cities:
    return [(problem, scenarios.of_seeds(problem, seeds)) for problem, seeds, _ in cities if seeds]


def play_cities(
    title: str, cities: Cities, entries: Sequence[Entry], to_store: bool = False
) -> list[Result]:
    """Each entry's result, with the episodes of city after city."""
    by_city = evaluate(title, cities, entries, False, to_store) if entries else []
    return [_over_cities(parts) for parts in zip(*by_city, strict=True)]


def _bound(cities: Cities, bound: Entry) -> Result:
    """Equal scenarios are solved once."""
    distinct = [scenarios.distinct(problem, draws) for problem, draws in cities]
    work = [(problem, draws) for (problem, _), (draws, _) in zip(cities, distinct, strict=True)]
    found = zip(evaluate(BOUND, work, [bound], True), distinct, strict=True)
    return _over_cities([part if part.error else part.take(at) for (part,), (_, at) in found])


def _over_cities(parts: Sequence[Result]) -> Result:
    """One entry's results on all cities. Their actions differ in size, and stay apart."""
    if failed := [part for part in parts if part.error]:
        return failed[0]
    return replace(
        parts[0],
        other_actions=[part.actions for part in parts[1:]],
        statistics=np.concatenate([part.statistics for part in parts]),
        seconds=np.concatenate([part.seconds for part in parts]),
        statuses=dict(sum((Counter(part.statuses) for part in parts), Counter())),
        failures=np.concatenate([part.failures for part in parts]),
        ledger={k: np.concatenate([part.ledger[k] for part in parts]) for k in parts[0].ledger},
    )


def run_leaderboard(episodes: Episodes, entries: list[Entry], bound: Entry | None) -> Leaderboard:
    cities, design = with_draws(episodes.cities), episodes.design
    weights = (design.weight[design.city == at] for at in np.unique(design.city))
    reasons = (why_no_gain(*city, weight) for city, weight in zip(cities, weights, strict=True))
    notes = [empty] if (empty := next(reasons)) and all(reasons) else []
    if bound and (reason := why_no_bound(cities[0][0])):
        notes.append(f"there is no bound, and so no gap: {reason}")
        bound = None

    *results, idle = play_cities("policies", cities, [*entries, Entry("none", "none", {})])
    if idle.error:
        raise InputError(f"doing nothing failed {idle.error}")
    if bound and not all(result.error for result in results):
        results.append(_bound(cities, bound))
    results, rows = rank(results, idle, design)
    f_by_policy = {r.entry.label: r.f for r in [*results, idle] if not r.error}
    notes += filter(None, [why_untrusted(design, f_by_policy)])
    return Leaderboard(episodes.cities, design, results, rows, notes)
