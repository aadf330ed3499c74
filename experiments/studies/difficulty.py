"""What makes Event-v1 hard for `heat-rule`: python -m experiments.studies.difficulty

Each variant lifts one difficulty. All play the same validation episodes, and a seed is the same
event in each of them.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from experiments.scoring.intervals import Design
from experiments.scoring.progress import progress
from experiments.scoring.tasks import choose_cities
from experiments.studies.tuning import returns
from lsoc_env.base.arrays import Array

VARIANTS: dict[str, dict[str, Any]] = {
    "no cascades": {"heat": {"hazard_per_ageing": 0}, "hazards": {"cable": 0}},
    "no limits on energy": {"budget": False, "rebound": False, "batteries": {"hours": 72}},
}


def saving(cost: Array, lifted: Array) -> tuple[float, float]:
    """The share of the mean cost that goes, and its standard error."""
    ratio = Design.plain(np.zeros(len(cost), int)).ratio_terms(lifted, cost)
    return float(1 - ratio.mean()), float(ratio.std(ddof=1) / np.sqrt(len(ratio)))


def lines(env_id: str = "lsoc/Event-v1", cities: int = 4, episodes: int = 512) -> Iterator[str]:
    def costs(title: str, settings: dict[str, Any]) -> Array:
        by_city = []
        with progress(title, cities) as advance:
            for city in choose_cities(env_id, settings, episodes, cities, "validation", ""):
                by_city.append(-returns("heat-rule", city.problem, city.seeds, {}))
                advance()
        return np.hstack(by_city)

    cost = costs("the task as it is", {})
    for name, settings in VARIANTS.items():
        share, error = saving(cost, costs(name, settings))
        yield f"With {name}, the mean cost falls by {share:.0%} ± {100 * error:.0f}."


if __name__ == "__main__":
    for line in lines():
        print(line)
