"""A user's own parts in evaluations, studies, workers and training."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import experiments
from experiments.scoring.config import Config
from lsoc_env import InputError, make_problem
from lsoc_env.base.errors import warn_once
from tests.cases import ROOT, rows_of

TOWN = "lsoc/EventSmall-v1"
NAMES = ["thermostats", "storm", "fairness", "noisy_meters"]


@pytest.fixture
def flags(lsoc):
    shutil.copytree(ROOT / "examples/parts", "parts")
    return {name: ("--part", f"parts/{name}.py:make") for name in NAMES}


def means(folder):
    return {row["policy"]: float(row["mean"]) for row in rows_of(f"{folder}/leaderboard.csv")}


@pytest.mark.extras
def test_a_stratified_score_of_none_is_the_same_with_idle_thermostats_and_noisy_meters(flags):
    parts = [flags[name][1] for name in ("thermostats", "noisy_meters")]
    arguments = {"env": TOWN, "episodes": 12, "stratified": True, "pool": 64}
    plain = experiments.evaluate(["none", "heat-rule"], **arguments).set_index("policy")["mean"]
    names = ["none", "heat-rule", "parts/thermostats.py:Ease"]
    mine = experiments.evaluate(names, parts=parts, **arguments).set_index("policy")["mean"]
    assert mine["none"] == pytest.approx(plain["none"], rel=1e-6)
    assert mine["heat-rule"] != plain["heat-rule"] and mine[names[2]] > mine["none"]


@pytest.mark.extras
def test_workers_give_the_same_scores_and_the_idle_resource_is_mentioned_once(flags, lsoc):
    words = "evaluate", "none", "heat-rule", "learned", "rule", "--env", TOWN, "--episodes", 4
    for jobs in (1, 2):
        warn_once.cache_clear()
        said = lsoc(*words, *sum(flags.values(), ()), "--jobs", jobs, "--out", jobs)
        assert said.count("leave those idle") == 1 and "unfairness" in said
    assert means(1) == means(2) and "hardship" in rows_of("2/episodes.csv")[0]
    assert "unfairness" in Path("2/report.html").read_text("utf-8")


def test_a_study_finds_its_parts_beside_it_and_its_cache_notices_an_edit(flags, lsoc, monkeypatch):
    monkeypatch.setattr("experiments.output.report.page._figures", lambda *_: [])
    Path("parts/study.toml").write_text(
        'policies = ["none"]\nprotocol = "closed-loop"\nscenarios = 4\nepisodes = 0\nsamples = 0\n'
        '[task]\ngrid = "small"\ndollars = true\nparts = ["fairness.py:make"]\n'
        '[task.failures]\nout = ["F1", "F2", "F3", "F4", "F5", "F6"]\n'
    )
    found, file = [], Path("parts/fairness.py")
    for price in ("0.5", "1.5"):
        file.write_text(file.read_text().replace("HOUR = 0.5", f"HOUR = {price}"))
        lsoc("run", "parts/study.toml", "--jobs", 1)
        found.append(float(rows_of("results/study/scenarios.csv")[0]["unfairness_usd"]))
    assert found[0] > 0 and found[1] == pytest.approx(3 * found[0])


def test_a_faulty_part_is_blamed_and_no_policy(lsoc):
    Path("bad.py").write_text(
        "import lsoc_env\nclass Bad(lsoc_env.Part):\n    def after_flows(self, hour):\n"
        "        assert hour.index[0] < 3, 'too late'\nmake = lambda problem: Bad()\n"
    )
    words = "evaluate", "none", "--grid", "small", "--episodes", 2, "--jobs", 1
    said = lsoc(*words, "--part", "bad.py:make", code=2)
    assert "part Bad, in after_flows at hour 3: AssertionError: too late" in said
    assert "Traceback" not in said


def test_a_suite_refuses_parts(flags, lsoc):
    said = lsoc("evaluate", "none", "--suite", "event-v1-quick", *flags["storm"], code=2)
    assert "would change its task" in said
    with pytest.raises(InputError, match="parts would change"):
        experiments.evaluate(["none"], suite="event-v1-quick", parts=[flags["storm"][1]])


@pytest.mark.extras
@pytest.mark.parametrize("algorithm", ["maskable-ppo", "hindsight"])
def test_training_takes_parts(algorithm, flags, lsoc, monkeypatch):
    monkeypatch.setattr("policies.learned.graph_training.VALIDATION_EPISODES", 2)
    monkeypatch.setattr("policies.learned.hindsight.training.VALIDATION_EPISODES", 2)
    task = "--env", TOWN, *sum(flags.values(), ())
    small = "--steps", 300, "--envs", 2, "--clone", "heat-rule", "--clone-episodes", 2
    lsoc("train", *task, *small, "--algorithm", algorithm, "--out", "run")
    board = experiments.evaluate(["run/model.zip"], TOWN, 2, parts=task[3::2], records=True)[1]
    assert (board["eased_kwh"] == 0).all() and len(board) >= 2


def test_a_study_names_its_env_and_passes_keywords_to_a_part(lsoc):
    Path("folder").mkdir()
    Path("folder/fee.py").write_text(
        "import lsoc_env\nclass Fee(lsoc_env.Part):\n    def __init__(self, problem, usd):\n"
        "        self.usd = usd\n"
        "    def prices(self):\n        return {'trips': ('tolls', self.usd)}\n"
    )
    text = f'env = "{TOWN}"\n[task]\nhours = 6\n'
    Path("folder/plain.toml").write_text(text)
    Path("folder/fee.toml").write_text(text + 'parts = [{ part = "fee.py:Fee", usd = 7 }]')
    plain, fee = (
        Config.read(Path(f"folder/{name}.toml")).task.build() for name in ("plain", "fee")
    )
    assert plain.key == make_problem(TOWN, hours=6).key and fee.added_parts[0].usd == 7


@pytest.mark.extras
def test_a_dask_worker_plays_parts_whose_files_it_never_loaded(flags, lsoc):
    from distributed import LocalCluster

    words = "evaluate", "heat-rule", "--env", TOWN, "--episodes", 2, *sum(flags.values(), ())
    lsoc(*words, "--jobs", 1, "--out", "here")
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster:
        lsoc(*words, "--cluster", cluster.scheduler_address, "--out", "there")
    assert means("there") == means("here")


@pytest.mark.extras
def test_the_adapters_hand_out_a_parts_entries_and_keys(flags):
    from lsoc_env.adapters.pettingzoo import FeederParallelEnv
    from lsoc_env.adapters.sb3 import SB3VecEnv

    parts = [flag[1] for flag in flags.values()]
    envs = SB3VecEnv(TOWN, 2, parts=parts)
    envs.reset()
    seen, _, _, infos = envs.step(np.ones((2, len(envs.action_space.nvec)), int))
    assert seen["warmth"].any() and infos[0]["discomfort_usd"] > 0
    agents = FeederParallelEnv(TOWN, parts=parts)
    own = agents.reset(seed=0)[0].values()
    for key in ("warmth", "hours_dark"):
        assert sum(len(one[key]) for one in own) == seen[key].shape[1]
    assert sorted(np.hstack(list(agents.loads.values()))) == list(
        range(len(envs.action_space.nvec))
    )
