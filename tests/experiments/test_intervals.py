"""Strata, weighted statistics and intervals, against brute force and in repeated draws."""

import itertools

import numpy as np
import pandas as pd
import pytest

from experiments.scoring.intervals import ALL_CITIES, POOL, THESE_CITIES, Design, why_untrusted
from experiments.scoring.screen import severity
from experiments.scoring.statistics import cvar, median
from experiments.scoring.strata import Strata
from experiments.studies import coverage


def heavy_tailed(rng, count):
    """F (count, 4) of the screen's two policies and two others, with tails like Event's."""
    common = rng.lognormal(0, 1.5, (count, 1))
    noise = rng.lognormal(0, [0.3, 0.6, 0.3, 0.6], (count, 4))
    return -common * noise * [1, 4, 1.2, 6]


def plain(count):
    return Design.plain(np.zeros(count, int))


def test_weighted_statistics_on_paper():
    assert cvar(np.arange(15.0), np.full(15, 1 / 15)) == pytest.approx((0 + 0.5 * 1) / 1.5)
    f, weight = np.array([-1.0, -100, -10]), np.array([0.6, 0.02, 0.38])
    assert cvar(f, weight) == pytest.approx((-100 * 0.02 - 10 * 0.08) / 0.1)
    assert median(f, weight) == -1 and median(np.arange(4.0), np.full(4, 0.25)) == 1.5


@pytest.mark.parametrize("seed", range(4))
def test_strata_give_any_number_of_episodes_from_any_pool(seed):
    rng = np.random.default_rng(seed)
    for size in (1, 2, 3, 7, 60):
        severe = np.ones(size) if seed == 0 else rng.lognormal(0, seed, size)
        for count in range(1, size + 1):
            strata = Strata.of(severe, count)
            sample = strata.draw(rng)
            assert len(set(sample)) == count and strata.weights(sample).sum() == pytest.approx(1)
            assert (np.diff(strata.stratum[np.argsort(-severe, kind="stable")]) >= 0).all()
            tells_no_variance = (strata.drawn == 1) & (np.bincount(strata.stratum) > 1)
            assert count == 1 or not tells_no_variance.any()


def test_the_mean_is_unbiased_and_the_interval_is_students_over_all_samples():
    severe = np.array([50.0, 5, 4, 3, 3, 2, 2, 2, 1, 1, 1, 1])
    y, strata = np.random.default_rng(0).normal(severe, severe), Strata.of(severe, 5)
    assert strata.stratum.tolist() == [0, 1, 1, 1, 1, 2, 2, 2, 2, 2, 2, 2]
    means = []
    for high, low in itertools.product(
        itertools.combinations(range(1, 5), 2), itertools.combinations(range(5, 12), 2)
    ):
        sample = np.array([0, *high, *low])
        means.append(Design.stratified(strata, np.zeros(12, int), sample).mean(y[sample]))
    assert np.mean(means) == pytest.approx(y.mean())

    # Where one stratum alone varies: 7 of 12 episodes, two of them drawn. t(2) is 4.3027.
    design = Design.stratified(strata, np.zeros(12, int), sample)
    mean, low, high = design.interval(np.array([9.0, 3, 3, 0, 2]), POOL)
    error = 7 / 12 * np.sqrt((1 - 2 / 7) * 2 / 2)
    assert (mean, high - mean, mean - low) == pytest.approx([28 / 12, *[4.3027 * error] * 2], 1e-4)


@pytest.mark.parametrize("way", ["stratified", "with a new pool"])
def test_stratified_intervals_cover_heavy_tails(way):
    f = heavy_tailed(np.random.default_rng(0), 4000)
    y = np.array([f[:, 2], f[:, 3], f[:, 0] - f[:, 2], f[:, 2] - f[:, 3]])
    covers, gain = coverage.measure(f[:, :2], y, way, 48, 400)
    assert (covers >= 0.92).all() and (covers < 1).all() and (gain > 3).all()


def test_plain_intervals_cover_heavy_tails_better_than_students():
    rng = np.random.default_rng(0)
    samples, truth = rng.lognormal(0, 1.5, (300, 40)), np.exp(1.5**2 / 2)
    _, low, high = np.transpose([plain(40).interval(y) for y in samples])
    students = np.abs(samples.mean(1) - truth) < 2.023 * samples.std(1, ddof=1) / 40**0.5
    assert ((low < truth) & (truth < high)).mean() > students.mean() + 0.05
    mean, low, high = plain(400).interval(rng.normal(1, 2, 400))
    assert (high - mean, mean - low) == pytest.approx([1.96 * 2 / 20] * 2, rel=0.15)
    assert plain(3).interval(np.ones(3)) == (1, 1, 1)
    assert np.isfinite(plain(3).interval(np.array([0.0, 0, 1]))).all()


def test_each_interval_across_cities_covers_its_own_population():
    """Cities differ in severity, which the screen sees, and in one policy's luck there."""
    rng, city, found = np.random.default_rng(0), np.arange(2048) // 256, []
    usual = -1.2 * np.exp(1.5**2 / 2 + 0.3**2 / 2)
    for _ in range(400):
        severe, unlucky = rng.gamma(16, 1 / 16, (2, 8))
        f = heavy_tailed(rng, 2048) * severe[city, None]
        strata = Strata.of(severity(f[:, :2]), 64)
        design = Design.stratified(strata, city, sample := strata.draw(rng))
        y = (f[:, 2] * unlucky[city])[sample]
        intervals = (design.interval(y, population) for population in (ALL_CITIES, THESE_CITIES))
        truths = usual, usual * (severe * unlucky).mean()
        found.append([[low < truth < high for truth in truths] for _, low, high in intervals])
    (general, _), (too_narrow, these) = np.mean(found, 0)
    assert general >= 0.92 and these >= 0.92 and too_narrow < 0.85


def test_a_plain_sample_that_a_few_episodes_carry_is_warned_of():
    rng = np.random.default_rng(0)
    mild = {"normal": rng.normal(500, 50, 100), "constant": np.zeros(100)}
    assert why_untrusted(plain(100), mild) is None
    warning = why_untrusted(plain(100), mild | {"wild": heavy_tailed(rng, 100)[:, 1]})
    assert "--stratified" in warning and "wild" in warning


def test_the_table_of_coverage_has_each_policy_and_pair(monkeypatch):
    monkeypatch.setattr(coverage, "SIZES", (8,))
    monkeypatch.setattr(coverage, "REPEATS", 5)
    f = pd.DataFrame(heavy_tailed(np.random.default_rng(0), 99)[:, :2], None, ["heat-rule", "none"])
    episodes = f.rename_axis("seed").reset_index().melt("seed", var_name="policy", value_name="F")
    names = [line.split("|")[1].strip() for line in coverage.table_lines(episodes)]
    assert names[2:] == ["heat-rule", "none", "heat-rule − none"]
    for faulty, message in [
        (episodes[1:], "no number"),
        (episodes.assign(F=np.inf), "no number"),
        (episodes.assign(stratum=0), "stratified"),
    ]:
        with pytest.raises(ValueError, match=message):
            list(coverage.table_lines(faulty))
