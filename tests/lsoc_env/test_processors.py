"""Nothing depends on the processor but rounding, and no compiled kernel outlives its source."""

import json
import os
import pickle
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import gymnasium
import numpy as np
import pytest

import lsoc_env
from lsoc_env import InputError, make_problem
from lsoc_env.base.cache import source_digest
from lsoc_env.base.identity import is_same
from lsoc_env.grid.graph import layout

TOWN, ROOT = "lsoc/EventSmall-v1", Path(lsoc_env.__file__).parents[1]
# Each has loads of equal size, of which one gets a contract.
CITIES = [("Event-v1", 0), ("Event-v1", 1001), ("EventSmall-v1", 142), ("Small", 25)]
ELSEWHERE = f"""
import pickle, sys, gymnasium, lsoc_env
problems = [lsoc_env.make_problem(task, grid_seed=seed) for task, seed in {CITIES}]
env = gymnasium.make({TOWN!r}).unwrapped
env.reset(seed=4)
found = [(p.contracts.load.tolist(), p.identity) for p in problems], env.snapshot()
sys.stdout.buffer.write(pickle.dumps(found))
"""


@pytest.mark.parametrize("also_off", ["", "X86_V3"])
def test_another_processor_builds_the_same_cities_and_its_snapshots_go_on(also_off, tmp_path):
    settings = {
        "NPY_DISABLE_CPU_FEATURES": f"{also_off} X86_V4 AVX512_ICL AVX512_SPR",
        "LSOC_CACHE": str(tmp_path),
    }
    done = subprocess.run(
        [sys.executable, "-c", ELSEWHERE],
        env=os.environ | settings,
        capture_output=True,
        check=True,
    )
    theirs, snapshot = pickle.loads(done.stdout)
    for (task, seed), (contracts, identity) in zip(CITIES, theirs, strict=True):
        ours = make_problem(task, grid_seed=seed)
        assert ours.contracts.load.tolist() == contracts and is_same(identity, ours.identity)
    env = gymnasium.make(TOWN).unwrapped
    expected = env.reset(seed=4)[0]
    env.reset(seed=5)
    restored = env.restore(snapshot._replace(problem_key="as if a last bit differed"))
    np.testing.assert_allclose(restored["oil"], expected["oil"], rtol=1e-5)


@pytest.mark.parametrize("name", ["event-v1-quick", "event-v1-validation"])
def test_a_suites_city_is_the_one_that_its_seed_builds(name):
    suite = json.loads((ROOT / "experiments/suites/data" / name / "suite.json").read_text())
    for city in suite["cities"][:2]:
        problem = make_problem("Event-v1", grid_seed=city["grid_seed"])
        assert problem.grid.loads.name[problem.contracts.load].tolist() == city["contracts"].split()


def test_an_identity_forgives_rounding_and_nothing_else():
    problem, rng = make_problem("EventSmall-v1"), np.random.default_rng(0)
    kva = problem.demand.forecast_kva

    def is_alike(**changes):
        return is_same(replace(problem, **changes).identity, problem.identity)

    rounded = kva * (1 + 1e-12 * rng.standard_normal(kva.shape))
    assert is_alike(demand=replace(problem.demand, forecast_kva=rounded))
    for _ in range(20):
        changed = kva.copy()
        changed.flat[rng.integers(kva.size)] *= rng.choice([1.01, -1])
        assert not is_alike(demand=replace(problem.demand, forecast_kva=changed))
    for settings in [{"grid_seed": 1}, {"dollars": {"per_failure": 30_001}}, {"hours": 71}]:
        assert not is_same(make_problem("EventSmall-v1", **settings).identity, problem.identity)


def test_a_snapshot_of_another_task_is_refused_and_an_earlier_releases_is_doubted(caplog):
    env, other = (gymnasium.make(TOWN, dollars={"per_failure": n}).unwrapped for n in (1, 2))
    env.reset(seed=0)
    with pytest.raises(InputError, match="another problem"):
        other.restore(env.snapshot())
    earlier = env.snapshot()._replace(identity=None)
    env.restore(earlier)
    assert not caplog.text
    other.restore(earlier)
    assert "another processor" in caplog.text
    with pytest.raises(InputError, match="another problem"):
        gymnasium.make(TOWN, hours=24).unwrapped.restore(earlier)


def test_a_kernel_is_compiled_anew_when_a_constant_in_another_file_changes(tmp_path):
    package = tmp_path / "lsoc_env"
    shutil.copytree(ROOT / "lsoc_env/base", package / "base")
    (package / "__init__.py").touch()
    (package / "passes_on.py").write_text("from lsoc_env.constants import (\n    PER_DEGREE,\n)\n")
    (package / "reads.py").write_text(
        "from lsoc_env import passes_on\nfrom lsoc_env.base.arrays import kernel\n"
        "@kernel\ndef read():\n    return passes_on.PER_DEGREE\n"
    )
    script = "from lsoc_env.reads import read; print(read(), len(read.stats.cache_hits))"
    said = []
    for value in (8, 8, 16):
        (package / "constants.py").write_text(f"PER_DEGREE = {value}\n")
        words = [sys.executable, "-B", "-c", script]
        said.append(subprocess.check_output(words, cwd=tmp_path, text=True).strip())
    assert said == ["8 0", "8 1", "16 0"]


def test_new_weights_give_the_caches_new_keys(tmp_path):
    (tmp_path / "seed0.zip").write_bytes(b"old")
    before = source_digest.__wrapped__(tmp_path)
    (tmp_path / "seed0.zip").write_bytes(b"new")
    assert source_digest.__wrapped__(tmp_path) != before


@pytest.mark.parametrize("shape", ["star", "ring", "line"])
def test_a_symmetric_grid_is_laid_out_alike_however_its_axes_are_rounded(shape, monkeypatch):
    nodes, rng, svd = np.arange(6), np.random.default_rng(0), np.linalg.svd
    edges = {"star": (0 * nodes, nodes + 1), "ring": (nodes, (nodes + 1) % 6)}
    start, end = edges.get(shape, (np.array([0, 0, 1, 2]), np.array([1, 2, 3, 4])))
    expected = layout(end.max() + 1, start, end)
    monkeypatch.setattr(
        np.linalg, "svd", lambda a, **more: svd(a + 1e-14 * rng.standard_normal(a.shape), **more)
    )
    for _ in range(10):
        np.testing.assert_allclose(layout(end.max() + 1, start, end), expected, atol=1e-8)
