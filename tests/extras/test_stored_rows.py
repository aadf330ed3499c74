"""The shipped suites are whole, their rows are not stale, and the pages show those rows.

To mend a stale row, store it again with the command in its `made_by`, and print the table anew.
"""

import functools
from dataclasses import replace

import numpy as np
import pytest

from experiments.scoring.catalogue import SUITES
from experiments.suites import files
from experiments.suites.replay import replay
from experiments.suites.rows import read_row, shipped
from experiments.suites.suite import Suite
from lsoc_env import CITY_SEEDS, SEEDS, make_problem
from policies.registry import OPTIONS
from tests.cases import ROOT

QUICK = "event-v1-quick"
ROWS = [(path.parents[1].name, path.stem) for path in sorted(files.DATA.glob("*/rows/*.json"))]


@functools.cache
def opened(name):
    """The suite, and its first city in a list."""
    suite = Suite.load(name)
    return suite, [suite.city(suite.episodes[0][0])]


def row_of(name, label):
    suite, _ = opened(name)
    return read_row(suite, shipped(suite) / f"{label}.json")


@pytest.mark.parametrize("name", SUITES)
def test_a_suite_is_a_stratified_sample_of_its_recipes_pool(name):
    suite, recipe = Suite.load(name), SUITES[name]
    grid_seeds, seeds = CITY_SEEDS[recipe.split], SEEDS[recipe.split][: recipe.pool]
    assert len(set(suite.episodes)) == recipe.episodes
    for grid_seed, seed in suite.episodes:
        assert grid_seed == grid_seeds[seeds.index(seed) % recipe.cities]
    design = suite.design
    assert (design.pool.sum(0) == recipe.pool // recipe.cities).all()
    assert np.bincount(design.stratum, design.weight) == pytest.approx(
        design.pool.sum(1) / recipe.pool
    )
    # Building a city holds it to its fingerprint. All of them would take half a minute.
    assert suite.city(suite.episodes[-1][0]).seeds[-1] == suite.episodes[-1][1]


@pytest.mark.parametrize("suite", SUITES)
def test_a_suite_has_a_row_for_each_baseline(suite):
    baselines = {*OPTIONS, "learned-1", "learned-2"} - {"cfa", "vfa"}
    assert baselines <= {label for name, label in ROWS if name == suite}


@pytest.mark.parametrize(("name", "label"), ROWS)
def test_a_row_is_not_stale(name, label):
    row = row_of(name, label)
    assert row.entry.label == label and replay(*opened(name), row).fault == ""


@pytest.mark.parametrize(
    ("label", "options"),
    [
        ("heat-rule", {"curtail": 0.16}),  # its default is 0.144
        ("rule", {"without": ["batteries"]}),
        ("schedule", {"curtail": [14, 8]}),
        ("random", {"seed": 1}),
    ],
)
def test_a_changed_policy_makes_its_row_stale(label, options):
    row = row_of(QUICK, label)
    changed = replace(row, entry=row.entry._replace(options=options))
    assert "of the policy's choices differ" in replay(*opened(QUICK), changed).fault


def test_a_changed_look_ahead_makes_its_row_stale():
    row = row_of(QUICK, "mpc")
    changed = replace(row, entry=row.entry._replace(options={"horizon": 8}))
    assert "of the policy's choices differ" in replay(*opened(QUICK), changed).fault


def test_a_changed_simulator_makes_a_row_stale():
    suite, (city,) = opened(QUICK)
    problem = make_problem("Event-v1", grid_seed=1000, heat={"oil_limit_c": 114})
    changed = [city._replace(problem=problem)]
    assert "off its stored cost" in replay(suite, changed, row_of(QUICK, "none")).fault


def test_the_check_says_how_much_of_a_row_it_covered():
    covered = replay(*opened(QUICK), row_of(QUICK, "none")).covered
    count = sum(city == 1000 for city, _ in opened(QUICK)[0].episodes)
    assert covered == f"its costs in {count} of 24 episodes (1 of 2 cities) and its choices in 3"


@pytest.mark.parametrize("page", ["README.md", "docs/leaderboard.md"])
def test_a_page_has_the_table_of_the_stored_rows(page, lsoc):
    table = lsoc("suite", "table", "event-v1").strip()
    assert f"\n\n{table}\n\n" in (ROOT / page).read_text("utf-8")


@pytest.mark.parametrize(
    ("page", "ahead", "behind", "text"),
    [
        ("README.md", "sla", "heat-rule", "({:.0f} thousand dollars, interval {:.0f} to {:.0f})"),
        ("README.md", "learned", "sla", "by {:.0f} thousand ({:.0f} to {:.0f})"),
        ("docs/leaderboard.md", "learned", "sla", "{:.0f} thousand dollars ({:.0f} to {:.0f})"),
        *(
            ("docs/leaderboard.md", label, "heat-rule", "| {:.0f} [{:.0f}; {:.0f}] |\n")
            for label in ("learned", "learned-1", "learned-2", "sla")
        ),
    ],
)
def test_a_page_has_the_figures_of_the_validation_suite(page, ahead, behind, text):
    name = "event-v1-validation"
    saving = opened(name)[0].design.interval(row_of(name, ahead).f - row_of(name, behind).f)
    written = (ROOT / page).read_text("utf-8").replace("−", "-")
    assert text.format(*np.divide(saving, 1000)) in written
