"""Scores from Python, on tasks and cities of one's own, and safe from accidents."""

import json
import os
import re
from operator import attrgetter
from pathlib import Path

import gymnasium
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import experiments
import policies
from experiments.scoring.guard import _fingerprints
from lsoc_env import CITY_SEEDS, SEEDS, InputError, make_problem
from lsoc_env.wrappers import ScaleReward
from tests.cases import rows_of

SMALL = "lsoc/Small-v0"
ACCIDENTS = """
import os, warnings
import numpy as np, policies, torch

def then_vfa(problem):
    return policies.make("vfa", problem)

def write(array):
    with warnings.catch_warnings(action="ignore"):
        torch.as_tensor(array).mul_(3)

def in_place(problem):
    problem.margin[:] *= 3
def margin(problem):
    write(problem.margin)
    return then_vfa(problem)
def forecast(problem):
    problem.key, write(problem.demand.forecast_kva)
    return then_vfa(problem)
def network(problem):
    write(problem.network.intact.matrix)
    return then_vfa(problem)
def wanders(problem):
    os.chdir("..")
    return policies.make("none", problem)
"""
DEATHS = """
import os, policies
def dies(problem): os._exit(1)
def dies_once(problem):
    if not os.path.exists(__file__ + ".mark"):
        open(__file__ + ".mark", "w").close()
        os._exit(1)
    return policies.make("base", problem)
"""


def scores(folder):
    return {
        row["policy"]: row["mean"] or row["error"] for row in rows_of(f"{folder}/leaderboard.csv")
    }


@pytest.mark.extras
def test_no_accident_reaches_another_score_or_the_cache(lsoc, monkeypatch):
    Path("own.py").write_text(ACCIDENTS)
    names = [f"own.py:{name}" for name in ("in_place", "margin", "forecast", "network", "wanders")]
    flags = "--env", SMALL, "--grid-seed", 77, "--episodes", 3, "--jobs", 1
    monkeypatch.setenv("LSOC_CACHE", str(Path("first").resolve()))
    lsoc("evaluate", "vfa", "sla", *flags, "--out", "clean")
    monkeypatch.setenv("LSOC_CACHE", str(Path("second").resolve()))
    lsoc("evaluate", *names, *flags, "--out", "alone", code=1)
    lsoc("evaluate", *names, "sla", "vfa", *flags, "--out", "mixed", code=1)
    lsoc("evaluate", "vfa", "sla", *flags, "--out", "after")
    mixed = scores("mixed")
    assert scores("clean") == scores("after") == {k: mixed[k] for k in ("vfa", "sla", "bound")}
    causes = ["read-only", "changing problem.margin", "forecast_kva", "network.intact.matrix"]
    assert all(cause in mixed[name] for name, cause in zip(names, causes, strict=False))


def test_every_array_that_a_problem_offers_is_read_only():
    problem = make_problem("EventSmall")
    names = [name for name, _ in _fingerprints(problem, "problem") if "._" not in name]
    values = {name: attrgetter(name.removeprefix("problem."))(problem) for name in names}
    arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    assert len(arrays) > 60 and [name for name, a in arrays.items() if a.flags.writeable] == []


@pytest.mark.extras
def test_a_worker_that_dies_costs_only_its_own_row(lsoc):
    Path("own.py").write_text(DEATHS)
    dies, once = (f"{Path('own.py').resolve()}:{name}" for name in ("dies", "dies_once"))
    flags = "--env", SMALL, "--episodes", 20, "--jobs", 2, "--no-bound"
    said = lsoc("evaluate", "base", dies, once, "none", *flags, "--out", "out", code=1)
    found = scores("out")
    assert "worker died" in found[dies] and "worker died" in said and "Traceback" not in said
    assert found[once] == found["base"] != found["none"]


class Idle:
    def __init__(self, problem=None):
        self.steps = 0

    def reset(self):
        pass

    def act(self, observation):
        self.steps += 1
        return np.zeros(len(observation["locked"]), int)


@pytest.mark.extras
def test_python_gives_the_commands_table_for_names_factories_and_objects(lsoc):
    lsoc("evaluate", "rh", "none", "--env", SMALL, "--episodes", 10, "--jobs", 1, "--out", "out")
    filed = pd.read_csv("out/leaderboard.csv")
    named = experiments.evaluate(["rh", "none"], env=SMALL, episodes=10)
    assert list(named) == list(filed) and named["mean"].tolist() == pytest.approx(
        filed["mean"].tolist()
    )

    agent, env = Idle(), gymnasium.make(SMALL)
    mine = {"object": agent, "class": Idle, "rh": lambda problem: policies.make("rh", problem)}
    board, episodes = experiments.evaluate(mine, env, 10, jobs=2, records=True)
    assert board["mean"].tolist() == pytest.approx(named["mean"][[0, 1, 1, 2]].tolist())
    assert agent.steps == 150 and list(episodes) == list(pd.read_csv("out/episodes.csv"))
    rows_of_policy = episodes[episodes["policy"] == "object"]
    assert rows_of_policy["seed"].tolist() == list(SEEDS["test"][:10]) and rows_of_policy[
        "F"
    ].mean() == pytest.approx(board["mean"][1])

    for arguments, message in [
        (([agent],), "a label"),
        (({"x": 3},), "no name or factory"),
        ((["rh"], ScaleReward(env)), "ScaleReward"),
        ((["rh"], "CartPole-v1"), "is not lsoc_env"),
        ((["rh"], SMALL, 0), "too few"),
    ]:
        with pytest.raises(InputError, match=message):
            experiments.evaluate(*arguments)


@pytest.mark.extras
def test_a_task_of_ones_own_as_toml_or_as_an_id(lsoc):
    Path("mine.toml").write_text('[task]\ngrid = "small"\nhours = 6\nfailures = { out = ["B"] }')
    Path("my_tasks.py").write_text(
        "import gymnasium\n"
        "gymnasium.register('my/Task-v0', 'lsoc_env.env:LoadCurtailmentEnv', kwargs={'grid': "
        "'small', 'hours': 6, 'failures': {'out': ['B'], 'sure_failure_hour': None}})"
    )
    key = make_problem(
        grid="small", hours=6, failures={"out": ["B"], "sure_failure_hour": None}
    ).key
    for number, env in enumerate(["mine.toml", "my_tasks:my/Task-v0"]):
        lsoc("train", "--env", env, "--steps", 1, "--envs", 2, "--out", number)
        lsoc(
            "evaluate",
            f"{number}/model.zip",
            "--env",
            env,
            "--episodes",
            2,
            "--jobs",
            1,
            "--out",
            "out",
        )
        assert json.loads(Path("out/run.json").read_text())["problem"] == key
    assert "importing absent failed" in lsoc("evaluate", "rh", "--env", "absent:my/Task-v0", code=2)


def test_intervals_count_the_city_as_the_unit():
    assert not any(
        set(a) & set(b) for a in CITY_SEEDS.values() for b in CITY_SEEDS.values() if a != b
    )
    board, episodes = experiments.evaluate(["base", "none"], SMALL, 20, cities=5, records=True)
    assert sorted(set(episodes["grid_seed"])) == list(CITY_SEEDS["test"][:5])
    assert episodes["seed"].nunique() == 20
    means = episodes.pivot_table("F", "grid_seed", "policy")
    expected = stats.ttest_rel(means["base"], means["none"]).confidence_interval()
    row = board.set_index("policy").loc["base"]
    assert (row["gain_low_95"], row["gain_high_95"]) == pytest.approx(
        (
            min(expected.low, row["gain_low_95_these_cities"]),
            max(expected.high, row["gain_high_95_these_cities"]),
        )
    )
    assert row["population"] == "cities in general"
    assert board["gap_closed"].iloc[-1] == pytest.approx(1)

    last = episodes[episodes["policy"] == "none"].iloc[-1]
    env = gymnasium.make(SMALL, grid_seed=int(last["grid_seed"]))
    env.reset(seed=int(last["seed"]))
    assert sum(env.step([0] * 8)[1] for _ in range(15)) == pytest.approx(last["F"])


@pytest.mark.parametrize("flags", [(), ("--stratified", "--pool", 24)])
def test_four_cities_say_nothing_of_cities_in_general(lsoc, flags):
    flags += "--env", SMALL, "--episodes", 12, "--cities", 4, "--no-bound", "--jobs", 1
    said = lsoc("evaluate", "base", "none", *flags, "--out", "out")
    assert "cities in general" not in said and "about all episodes of these cities." in said
    row = pd.read_csv("out/leaderboard.csv").iloc[0]
    assert np.isnan(row["mean_low_95"]) and f"[{row['mean_low_95_these_cities']:,.0f};" in said
    pairs = pd.read_csv("out/differences.csv").set_index("population")["low_95"]
    assert pairs.isna().to_dict() == {"cities in general": True, "these cities": False}


@pytest.mark.extras
def test_private_seeds_follow_from_a_secret_that_no_result_gives_away(lsoc):
    flags = "evaluate", "none", "--env", "EventSmall", "--episodes", 4, "--cities", 2, "--jobs", 1
    for out, secret in [("a", "one.txt"), ("b", "one.txt"), ("c", "two.txt")]:
        lsoc(*flags, "--split", "private", "--secret", secret, "--out", out)
    lsoc(*flags, "--out", "public")
    assert scores("a") == scores("b") != scores("c") != scores("public")
    assert {"seed", "grid_seed"}.isdisjoint(rows_of("a/episodes.csv")[0])
    record = Path("a/run.json").read_text()
    assert Path("one.txt").read_text().strip() not in record
    assert json.loads(record)["seeds"]["cities"] == [None, None]
    assert os.name == "nt" or Path("one.txt").stat().st_mode & 0o077 == 0
    lsoc("grid", "export", "small", "grid")
    Path("grid/about.csv").unlink()  # so that it has notes, and those name the grid seed
    said = lsoc(*flags, "--grid", "grid", "--split", "private", "--out", "own")
    assert "grid seed (private)" in said and not re.search(
        r"seed \d", Path("own/run.json").read_text()
    )
    Path("short.txt").write_text("1234")
    assert "16 characters" in lsoc(*flags, "--split", "private", "--secret", "short.txt", code=2)


def test_the_sampled_reading_equals_a_plain_loop(lsoc):
    Path("s.toml").write_text(
        'paper = "exp1"\npolicies = ["base", "rh"]\nprotocol = "plan"\nscenarios = 4\nsamples = 3\n'
        '[task]\ngrid = "small"\ndemand = { scale = 1.1 }\n'
        'failures = { out = ["A"], sure_failure_hour = 1 }'
    )
    assert "the paper's rankings" in lsoc("run", "s.toml", "--jobs", 1)
    rows = {(r["case"], r["policy"], r["statistic"]): r for r in rows_of("results/s/sampled.csv")}
    env, f = gymnasium.make(SMALL, demand={"scale": 1.1}).unwrapped, {}
    for name in ("base", "rh"):
        policy, seen, plan = (
            policies.make(name, env.problem),
            env.reset(options={"failures": {}})[0],
            [],
        )
        for _ in range(15):
            plan.append(policy.act(seen))
            seen = env.step(plan[-1])[0]
        env.np_random = np.random.default_rng([0, 12])
        totals = [env.reset() and sum(env.step(action)[1] for action in plan) for _ in range(12)]
        f[name] = np.reshape(totals, (3, 4))
    for case, reduce, ranking in [
        ("worst", np.min, "base ≥ rh"),
        ("average", np.mean, "rh ≥ base"),
    ]:
        relative, row = 100 * reduce(f["rh"], 1) / reduce(f["base"], 1), rows[case, "rh", "F"]
        assert [float(row[k]) for k in ("least", "median", "most")] == pytest.approx(
            sorted(relative)
        )
        holds = (relative <= 100).sum() if case == "worst" else (relative >= 100).sum()
        assert int(rows[case, ranking, "ranking"]["holds"]) == holds
