from collections import Counter

import numpy as np
import pytest
from scipy import stats

from lsoc_env import make_problem
from lsoc_env.grid.defaults import feeder_centres
from lsoc_env.model.draws import draw_episode
from lsoc_env.model.failures import AGES, WEIBULL_SHAPE
from lsoc_env.model.state import failure_paths
from tests.cases import tiny_problem


def paths_of(problem, count):
    rng = np.random.default_rng(0)
    return failure_paths(problem, np.array([draw_episode(problem, rng) for _ in range(count)]))


def test_the_hazard_is_a_weibulls_with_the_papers_moments():
    life = stats.weibull_min(WEIBULL_SHAPE, scale=89.18)
    assert (life.mean(), life.std()) == pytest.approx((80, 80 / 3), rel=1e-3)
    youngest, oldest = (life.logsf(80 * age) - life.logsf(80 * age + 1 / 24) for age in AGES)
    hazard = make_problem().failures.hazard
    assert youngest < hazard[0].min() < hazard[0].max() < oldest
    assert (np.diff(hazard, axis=0) > 0).all()


@pytest.mark.parametrize("sure", [None, 0, 1])
def test_path_probabilities_match_their_frequencies(sure):
    problem = tiny_problem(
        0, hours=3, failures={"out": [], "sure_failure_hour": sure, "mean_days": 1}
    )
    counts = Counter(path.tobytes() for path in paths_of(problem, 20_000))
    paths = np.array([np.frombuffer(key, bool).reshape(3, 3) for key in counts])
    expected = problem.failures.probability(paths)
    assert expected.sum() == pytest.approx(1, abs=2e-3)
    observed = np.array(list(counts.values()))
    assert stats.chisquare(observed, expected / expected.sum() * 20_000).pvalue > 0.001


@pytest.mark.parametrize(("task", "chance"), [("Exp4", 0.5), ("Exp5", 0.999)])
def test_b_fails_as_often_as_the_experiment_says(task, chance):
    problem = make_problem(task)
    failed = paths_of(problem, 10_000)[:, -1, problem.grid.feeder_index("B")]
    assert stats.binomtest(int(failed.sum()), 10_000, chance).pvalue > 0.001


def test_landmarks_and_nearness_follow_the_map():
    problem = make_problem()
    centres = feeder_centres(problem.grid)
    a, b, c = centres[problem.grid.feeders.landmarks]
    assert a[0] > c[0] > b[0] and a[1] < c[1] < b[1]
    order = np.argsort(np.hypot(*(centres - a).T))
    nearness = problem.failures.nearness[order[0], order[1:]]
    assert (np.diff(nearness) <= 0).all() and nearness[0] > 2 and nearness[-1] < 0.01
    assert (paths_of(problem, 200)[:, 1].sum(1) >= 2).all()
