"""The paper's tables under its other reading: its 50 scenarios as a plain sample."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from experiments.scoring import scenarios
from experiments.scoring.evaluation import Result
from experiments.scoring.scores import STATISTICS, score_actions
from experiments.scoring.statistics import NEGLIGIBLE_F
from experiments.studies.config import Study
from experiments.studies.published import PAPER_POLICIES, paper_rows
from lsoc_env.base.arrays import Array
from lsoc_env.model.draws import draw_episodes
from lsoc_env.model.problem import Problem

SAMPLE_STREAM = 12  # second word of the random seed
_COLUMNS = STATISTICS[:4]
_EMPTY = dict.fromkeys(["median", "least", "most", "paper", "holds"], np.nan)


def sampled_reading(
    study: Study, problem: Problem, plans: Sequence[Result], base: Result
) -> list[dict[str, Any]]:
    """Each plan's statistics over many samples, and how often each ranking of the paper holds."""
    rng = np.random.default_rng([study.seed, SAMPLE_STREAM])
    draws = draw_episodes(problem, [rng] * (study.samples * study.scenarios))
    distinct, index = scenarios.distinct(problem, draws)

    def cases(result: Result) -> dict[str, Array]:
        """(samples, columns), with raw F."""
        actions = np.broadcast_to(result.actions[0], (len(distinct), *result.actions.shape[1:]))
        found = score_actions(problem, distinct, actions)["statistics"][index, : len(_COLUMNS)]
        found = found.reshape(study.samples, study.scenarios, -1)
        worst = np.c_[found[..., 0].min(1), found[..., 1:].max(1)]
        return {"worst": worst, "average": found.mean(1)}

    found = {result.entry.label: cases(result) for result in plans}
    is_base = [label for label in found if study.entry(label).name == "base"]
    scales, paper = found[is_base[0]] if is_base else cases(base), paper_rows()
    rows: list[dict[str, Any]] = []
    for case, scale in scales.items():
        common: dict[str, Any] = {"experiment": study.name, "case": case}
        # A sample in which Base earns nothing has no scale, and counts in the rankings alone.
        scaled = scale[:, 0] > NEGLIGIBLE_F
        for label, by_case in found.items():
            relative = 100 * by_case[case][scaled, 0] / scale[scaled, 0]
            published = paper.get((study.paper, case, label), {})
            for name, values in zip(_COLUMNS, [relative, *by_case[case].T[1:]], strict=True):
                spread = np.quantile(values, [0.5, 0, 1]) if len(values) else [np.nan] * 3
                figures = [*map(float, spread), float(published.get(name, "nan")), np.nan]
                row = common | {"policy": label, "statistic": name}
                rows.append(row | dict(zip(_EMPTY, figures, strict=True), samples=len(values)))
        ranked = [label for label in PAPER_POLICIES if label in found]
        ranked.sort(key=lambda label: -float(paper[study.paper, case, label]["F"]))
        for one, other in combinations(ranked, 2):
            holds = found[one][case][:, 0] >= found[other][case][:, 0]
            row = common | {"policy": f"{one} ≥ {other}", "statistic": "ranking"} | _EMPTY
            rows.append(row | {"holds": int(holds.sum()), "samples": len(holds)})
    return rows
