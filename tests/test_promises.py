"""What a release promises: its public names, and that stored files open in later ones.

The files in `stored_v1` (from fcd0113) and `stored_v2` (from 3caea9e) are never regenerated. A
release with a new format gets a folder of its own.
"""

import dataclasses
import importlib.metadata
import shutil
from pathlib import Path

import gymnasium
import pytest

import lsoc_env
import policies
from lsoc_env.base.arrays import digest
from policies.options import Calibrated
from tests.cases import rows_of

STORED = Path(__file__).with_name("stored_v1")
STORED_V2 = Path(__file__).with_name("stored_v2")
PUBLIC = {
    "lsoc_env": "CITY_SEEDS COST_BUDGETS SEEDS GridGraph Hour InputError Part Problem Resource "
    "Sensitivities Simulator StateVariable SupplyGraph action_masks check_part load_grid "
    "make_problem read_history",
    "lsoc_env.wrappers": "ContinuousActions FlatObservation GraphObservation Hindsight "
    "ScaleObservation ScaleReward UnitRewards",
    "lsoc_env.adapters.sb3": "SB3VecEnv",
    "lsoc_env.adapters.pettingzoo": "FeederParallelEnv",
    "lsoc_env.adapters.minari": "export_dataset",
    "lsoc_env.adapters.tianshou": "TianshouVectorEnv",
    "policies": "Policy make",
    "experiments": "evaluate",
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.extras] * ("adapters" in n)) for n in PUBLIC]
)
def test_the_public_names(name):
    module = importlib.import_module(name)
    assert module.__all__ == PUBLIC[name].split()
    assert all(getattr(module, public) for public in module.__all__)
    assert lsoc_env.__version__ == importlib.metadata.version("lsoc-env")


@pytest.mark.extras
def test_files_of_format_1_open(lsoc):
    shutil.copytree(STORED, ".", dirs_exist_ok=True)
    for grid in ("grid", "grid.json"):
        lsoc("flow", grid, "--out", "flow.csv")
        assert [round(float(row["flow_kw"])) for row in rows_of("flow.csv")] == [630] * 4
    lsoc("run", "study.toml", "--jobs", 1)
    assert {row["policy"] for row in rows_of("results/study/summary.csv")} == {"rh", "model.zip"}
    flags = "--grid", "grid", "--forecast", "forecast.csv", "--hours", 6, "--fail", "F1"
    said = lsoc(
        "plan",
        *flags,
        "--library",
        "library",
        "--notices",
        "plan.csv",
        "--time",
        "2024-07-01T11:00",
    )
    assert "falling back" not in said
    assert [row["level"] for row in rows_of("plan.csv") if row["status"] == "sent"] == ["0.5"]


def test_a_stored_grid_keeps_its_tie():
    problem = lsoc_env.make_problem(grid=STORED_V2 / "tied_grid", transfer=True)
    assert problem.grid.ties.name.tolist() == ["tie"]
    assert problem.network.served(problem.grid.feeder_mask(["F1"])).all()


@pytest.mark.parametrize(
    ("file", "released_f"),
    [("rule.json", -106_963.91), pytest.param("model.zip", -79_478.25, marks=pytest.mark.extras)],
)
def test_a_stored_policy_plays_as_it_did(file, released_f):
    env = gymnasium.make("lsoc/EventSmall-v0")
    policy = policies.make(STORED_V2 / file, env.unwrapped.problem)
    observation, total = env.reset(seed=lsoc_env.SEEDS["validation"][1])[0], 0.0
    for _ in range(72):
        observation, reward, *_ = env.step(policy.act(observation))
        total += reward
    assert total == pytest.approx(released_f, rel=1e-6)


def test_a_stored_plan_goes_on_from_its_state(lsoc):
    shutil.copytree(STORED_V2, ".", dirs_exist_ok=True)
    situation = "--grid small --fail F1,F2 --scale 1.4 --air 35 --budget 12 --sources sources.csv"
    more = "--time 2010-07-06T11:00 --policy rule --replans 0 --notices plan.csv --out next.csv"
    lsoc("plan", *situation.split(), *more.split())

    def state(file):
        rows = [row for row in rows_of(file) if row["timestamp"] == "2010-07-06T11:00"]
        return {row["name"]: row for row in rows}

    def given(file, status):
        rows = [row for row in rows_of(file) if row["status"] == status]
        return {(row["customer"], row["level"], row["from"]) for row in rows}

    stored, taken = state("plan.state.csv"), state("next.state.csv")
    assert stored["Mall"]["charge"] == "0.634521"
    for name, row in stored.items():
        assert {column: taken[name][column] for column in row} == row
    assert given("next.csv", "sent") == given("plan.csv", "now")


def test_a_problems_key_is_as_released():
    """Checkpoints and calibrations store such digests, so a part that is off must not count."""
    problem = lsoc_env.make_problem(grid=STORED / "grid")

    @dataclasses.dataclass
    class Released:
        grid: object
        contracts: object
        demand: object
        failures: object
        weights: object
        loss_factor: object
        rating_kva: object

    names = [field.name for field in dataclasses.fields(Released)]
    assert problem.key == digest(Released(*(getattr(problem, name) for name in names)))
    assert problem.key != lsoc_env.make_problem(grid=STORED / "grid", repair=True).key


def test_a_librarys_digest_of_options_is_as_released():
    released = "ad99000bbe3584d9e2596df25b4d49a7"  # from the first release's code
    assert digest("k", Calibrated(iterations=3)) == released
    assert digest("k", Calibrated(iterations=3, nodes=10)) != released
