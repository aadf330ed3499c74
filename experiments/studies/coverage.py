"""`python -m experiments.studies.coverage EPISODES.csv`: how often intervals hold, as Markdown.

The file is the `episodes.csv` of a large plain evaluation that includes `heat-rule` and `none`.
Its episodes stand for the whole population, so their means are the truth, and samples are drawn
from them again and again. Nothing is played.
"""

import sys
from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from experiments.scoring.intervals import POOL, THESE_CITIES, Design
from experiments.scoring.screen import RULE, severity
from experiments.scoring.strata import Strata, pool_size
from lsoc_env.base.arrays import Array

SIZES, REPEATS = (48, 200), 1000
#: Takes the screen's F and a size. Returns the places of the episodes drawn, and their design.
Sampler = Callable[[Array, int, np.random.Generator], tuple[Array, Design]]


def plain(screened: Array, count: int, rng: np.random.Generator) -> tuple[Array, Design]:
    return rng.integers(len(screened), size=count), Design.plain(np.zeros(count, int))


def stratified(screened: Array, count: int, rng: np.random.Generator) -> tuple[Array, Design]:
    strata = Strata.of(severity(screened), count)
    sample = strata.draw(rng)
    return sample, Design.stratified(strata, np.zeros(len(screened), int), sample)


def with_new_pool(screened: Array, count: int, rng: np.random.Generator) -> tuple[Array, Design]:
    """As `lsoc evaluate --stratified` goes about it: the pool is itself a sample."""
    pool = rng.integers(len(screened), size=pool_size(count, None))
    sample, design = stratified(screened[pool], count, rng)
    return pool[sample], design


WAYS: dict[str, tuple[Sampler, str]] = {
    "plain": (plain, THESE_CITIES),
    "stratified": (stratified, POOL),
    "with a new pool": (with_new_pool, THESE_CITIES),
}


def measure(screened: Array, y: Array, way: str, count: int, repeats: int) -> tuple[Array, Array]:
    """For each row of `y` (quantities, episodes): the coverage, and the gain in variance.

    gain = (variance of y / count) / mean squared error of the estimate
    """
    (sampler, population), rng = WAYS[way], np.random.default_rng(0)
    samples = (sampler(screened, count, rng) for _ in range(repeats))
    found = [[design.interval(row[at], population) for row in y] for at, design in samples]
    estimate, low, high = np.moveaxis(np.array(found), -1, 0)
    truth = y.mean(1)
    covers = (low <= truth) & (truth <= high)
    return covers.mean(0), y.var(1) / count / ((estimate - truth) ** 2).mean(0)


def table_lines(episodes: pd.DataFrame) -> Iterator[str]:
    f = episodes.pivot(index="seed", columns="policy", values="F").astype(float)
    if not np.isfinite(f).all(axis=None):
        raise ValueError("a policy has no number as F for some seed")
    if "stratum" in episodes and episodes["stratum"].notna().any():
        raise ValueError("this sample is stratified, and a plain one is needed")
    quantities = {name: f[name] for name in f}
    quantities |= {f"{a} − {b}": f[a] - f[b] for a, b in combinations(f.columns, 2)}
    screened, y = f[[RULE, "none"]].to_numpy(), np.array(list(quantities.values()))
    columns = {
        f"{way}, {count}": measure(screened, y, way, count, REPEATS)
        for count in SIZES
        for way in WAYS
    }
    yield f"| Coverage; gain in variance | {' | '.join(columns)} |"
    yield "|---" + "|--:" * len(columns) + "|"
    for at, name in enumerate(quantities):
        cells = (f"{covers[at]:.1%}; {gain[at]:.1f}" for covers, gain in columns.values())
        yield f"| {name} | {' | '.join(cells)} |"


if __name__ == "__main__":
    try:
        print("\n".join(table_lines(pd.read_csv(sys.argv[1]))) if sys.argv[1:] else __doc__)
    except (OSError, KeyError, ValueError) as error:
        sys.exit(f"error: the episodes.csv of heat-rule, none and others is needed ({error})")
