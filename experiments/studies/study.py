"""Running a study: from its settings to the rows of its tables."""

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from experiments.scoring import scenarios
from experiments.scoring.episodes import City, stratified
from experiments.scoring.evaluation import BOUND, Entry, Result, Row, evaluate
from experiments.scoring.headroom import why_no_gain
from experiments.scoring.intervals import Design, why_untrusted
from experiments.scoring.ranking import pair_rows, rank
from experiments.scoring.scenarios import Scenarios
from experiments.scoring.scores import STATISTICS
from experiments.scoring.statistics import NEGLIGIBLE_F, gap_closed
from experiments.scoring.strata import pool_for
from experiments.studies.config import Study
from experiments.studies.published import PAPER_POLICIES, paper_rows
from experiments.studies.sampled import sampled_reading
from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import InputError
from lsoc_env.model.problem import Problem
from policies.bound import why_no_bound

TABLE_COLUMNS = STATISTICS[:4]


@dataclass
class Run:
    """The results of a study, or of one value of its sweep, on the scenarios."""

    study: Study
    problem: Problem
    draws: Array
    probability: Array
    results: list[Result]
    design: Design | None  # of the scenarios, where they are a sample that serves the intervals
    # In dollars: the results from the best on, and their rows as on a leaderboard.
    ranked: list[Result] = field(default_factory=list)
    ranking: list[Row] = field(default_factory=list)
    summary: list[Row] = field(default_factory=list)
    differences: list[Row] = field(default_factory=list)
    sampled: list[Row] = field(default_factory=list)  # the paper's other reading
    notes: list[str] = field(default_factory=list)
    failed: dict[str, str] = field(default_factory=dict)  # the errors of policies, by label
    parameter: str = ""
    value: Any = ""
    seconds: float = 0.0

    def coverage(self) -> str:
        if self.design and self.design.pool is not None:
            count, pool = len(self.probability), self.design.pool.sum()
            return f"{count} scenarios, stratified from a pool of {pool:,}"
        if not self.problem.only_failures_vary:
            return f"{len(self.draws)} sampled scenarios"
        return f"{len(self.draws)} scenarios cover a probability of {self.probability.sum():.1%}"


def _scenarios(study: Study, problem: Problem, title: str) -> tuple[Scenarios, Design | None]:
    """Those of the tables, and their design where they serve the intervals too.

    They do so in dollars, and when stratified, so that tables and intervals agree.
    """
    if pool := pool_for(study.scenarios, study.stratified, study.pool):
        everything = City(problem, scenarios.sampled_seeds(pool, study.seed), None)
        (city,), design = stratified(title, [everything], study.scenarios, study.seed)
        return Scenarios(scenarios.of_seeds(problem, city.seeds), design.weight), design
    likely = scenarios.most_probable(problem, study.scenarios, study.seed)
    return likely, Design.plain(np.zeros(len(likely.draws), int)) if problem.dollars else None


def run_study(study: Study, problem: Problem, title: str, with_samples: bool = True) -> Run:
    began = time.perf_counter()
    likely, design = _scenarios(study, problem, title)
    draws = likely.draws
    if study.episodes and not design:
        draws = np.concatenate([draws, scenarios.sampled(problem, study.episodes, study.seed)])
    distinct, index = scenarios.distinct(problem, draws)
    tabled = index[: len(likely.draws)]
    sampled = tabled if design else index[len(tabled) :]

    # Base sets the scale of F and `none` the start of the gap, so both always run.
    shown = [
        study.entry(label, protocol) for protocol in study.protocols for label in study.policies
    ]
    weight = np.bincount(tabled, design.weight) if design else None
    notes = [reason] if (reason := why_no_gain(problem, distinct, weight)) else []
    if study.bound and "closed-loop" in study.protocols:
        if reason := why_no_bound(problem):
            notes.append(f"there is no bound: {reason}")
        else:
            shown.append(Entry(BOUND, BOUND, {"solver": study.solver}))
    references = [Entry(name, name, {}, "plan") for name in ("base", "none")]
    (found,) = evaluate(title, [(problem, distinct)], shown + references, cached=True)
    *results, base, idle = found
    if error := base.error or idle.error:
        raise InputError(f"{title}: the fixed policies failed {error}")
    failed = {result.entry.label: result.error for result in results if result.error}
    results = [result for result in results if not result.error]

    on_tabled = [result.take(tabled) for result in results]
    run = Run(study, problem, *likely, on_tabled, design, notes=notes, failed=failed)
    if design and problem.dollars and results:
        run.ranked, run.ranking = _ranking(results, tabled, idle, design)
    for case in ("worst", "average"):
        run.summary += summary_rows(run, case, base.take(tabled), idle.take(tabled))
    run.summary.sort(key=lambda row: study.protocols.index(row["protocol"]))
    if study.episodes:
        design = design or Design.plain(np.zeros(len(sampled), int))
        on_sampled = [result.take(sampled) for result in results]
        base_f = float(design.mean(base.f[sampled]))
        run.differences = difference_rows(study, on_sampled, design, base_f)
        f_by_policy = {r.entry.label: r.f for r in [*on_sampled, idle.take(sampled)]}
        run.notes += filter(None, [why_untrusted(design, f_by_policy)])
    plans = [result for result in results if result.entry.protocol == "plan"]
    if study.paper and study.samples and plans and with_samples:
        run.sampled = sampled_reading(study, problem, plans, base)
    run.seconds = time.perf_counter() - began
    return run


def summary_rows(run: Run, case: str, base: Result, idle: Result) -> list[Row]:
    def reduce(result: Result) -> Array:
        if case == "average":
            return np.asarray(run.probability @ result.statistics / run.probability.sum())
        return np.r_[result.f.min(), result.statistics[:, 1:].max(0)]  # each statistic's own worst

    scale, start = reduce(base)[0], reduce(idle)[0]
    bound = next((reduce(r)[0] for r in run.results if r.entry.name == BOUND), None)
    if scale <= NEGLIGIBLE_F and not run.problem.dollars:
        run.notes.append(f"Base's {case} F is not positive, so those tables show raw F")
    paper = paper_rows()
    rows = []
    for result in run.results:
        entry, values = result.entry, reduce(result).tolist()
        key = run.study.paper, case, entry.label
        published = paper.get(key, {}) if entry.protocol == "plan" else {}
        rows.append(
            {
                "experiment": run.study.name,
                "protocol": entry.protocol,
                "case": case,
                "policy": entry.label,
                **dict(zip(TABLE_COLUMNS, values, strict=False)),
                "F": 100 * (values[0] / scale) if scale > NEGLIGIBLE_F else values[0],
                "gap_closed": gap_closed(values[0], start, bound),
                "F_raw": values[0],
                "F_scale": "base=100" if scale > NEGLIGIBLE_F else "raw",
                "in_paper": "yes" if entry.label in PAPER_POLICIES else "no",
                "paper_table": published.get("table", ""),
                **{f"paper_{name}": float(published.get(name, "nan")) for name in TABLE_COLUMNS},
            }
        )
    return rows


def _ranking(
    results: list[Result], tabled: Array, idle: Result, design: Design
) -> tuple[list[Result], list[Row]]:
    """Both protocols in one ranking, with the fixed plans marked."""
    marked = []
    for result in results:
        if result.entry.protocol == "plan":
            result = result.marked("plan")
        elif result.seconds.size:
            result = replace(result, seconds=result.seconds[tabled])
        marked.append(result.take(tabled))
    return rank(marked, idle.take(tabled), design)


def difference_rows(
    study: Study, results: list[Result], design: Design, base_f: float
) -> list[Row]:
    """Every pair of policies within a protocol, on the sampled episodes."""
    scale, name = (100 / base_f, "base=100") if base_f > NEGLIGIBLE_F else (1.0, "raw")
    rows = []
    for protocol in study.protocols:
        first = {"experiment": study.name, "protocol": protocol}
        for pair in pair_rows([r for r in results if r.entry.protocol == protocol], design, scale):
            last = {column: pair.pop(column) for column in ("episodes", "population")}
            rows.append(first | pair | {"F_scale": name} | last)
    return rows
