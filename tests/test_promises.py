"""What a release promises: its public names, and that stored files open in later ones.

The files in `stored_v1` are never regenerated. A new format version gets a folder of its own.
"""

import dataclasses
import importlib.metadata
import shutil
from pathlib import Path

import pytest

import lsoc_env
from lsoc_env.base.arrays import digest
from policies.options import Calibrated
from tests.cases import rows_of

STORED = Path(__file__).with_name("stored_v1")
PUBLIC = {
    "lsoc_env": "CITY_SEEDS COST_BUDGETS SEEDS GridGraph InputError Problem "
    "load_grid make_problem read_history",
    "lsoc_env.wrappers": "ContinuousActions FlatObservation GraphObservation ScaleReward",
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
