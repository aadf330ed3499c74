"""Stratified episodes and batched policies, from the command line to the files."""

import json
from pathlib import Path

import gymnasium
import numpy as np
import pandas as pd
import pytest

import experiments
import policies
from experiments.scoring import screen
from lsoc_env import SEEDS, InputError
from tests.cases import rows_of

TOWN = "lsoc/EventSmall-v0"
SHORT = {"hours": 24}
AGENTS = """
import numpy as np

class Dice:
    def __init__(self, problem):
        self.n_choices, self.rng = problem.n_choices, np.random.default_rng(0)
    def reset(self): pass
    def act(self, observation): raise AssertionError("act_batch comes first")
    def act_batch(self, seen):
        return self.rng.integers(self.n_choices, size=(len(seen["hour"]), len(self.n_choices)))

class OneRow(Dice):
    def act_batch(self, seen): return super().act_batch(seen)[0]
"""


class Recorder:
    def __init__(self):
        self.sizes = []

    def reset(self):
        self.sizes.append(None)

    def act(self, observation):
        raise AssertionError("act_batch comes first")

    def act_batch(self, observations):
        self.sizes[-1] = len(observations["relief"])
        return (observations["relief"] > 1).astype(int)


def test_a_batched_policy_scores_as_in_a_vector_env():
    policy, envs = Recorder(), gymnasium.make_vec("lsoc/Small-v0", 70)
    _, episodes = experiments.evaluate({"a": policy}, "Small", 70, bound=False, records=True)
    assert policy.sizes == [64, 6]
    seen, total = envs.reset(seed=SEEDS["test"][0])[0], 0
    for _ in range(15):
        seen, reward, *_ = envs.step(policy.act_batch(seen))
        total += reward
    assert episodes["F"].tolist() == pytest.approx(total.tolist())
    assert episodes["weight"].tolist() == [1 / 70] * 70 and episodes["stratum"].isna().all()


def test_every_figure_uses_the_weights_and_estimates_the_pools():
    names, task = ["base", "none"], {"env": TOWN, "cities": 3, "records": True, **SHORT}
    whole, every = experiments.evaluate(names, episodes=192, **task)
    board, drawn = experiments.evaluate(names, episodes=21, stratified=True, pool=192, **task)
    merged = drawn.merge(every, on=["policy", "seed", "grid_seed"])
    assert len(merged) == 42 and merged["F_x"].tolist() == pytest.approx(merged["F_y"].tolist())
    for row, truth in zip(board.itertuples(), whole.itertuples(), strict=True):
        of_policy = drawn[drawn["policy"] == row.policy]
        # As many copies of each episode as it stands for make a plain sample.
        copies = of_policy.loc[of_policy.index.repeat((of_policy["weight"] * 192 * 30).round())]
        assert len(copies) == 192 * 30
        assert [row.mean, row.median, row.cvar, row.overload] == pytest.approx(
            [
                copies["F"].mean(),
                copies["F"].median(),
                copies["F"].nsmallest(576).mean(),
                copies["overload"].mean(),
            ]
        )
        assert row.mean_low_95_these_cities < truth.mean < row.mean_high_95_these_cities
        assert of_policy["F"].mean() < 1.2 * truth.mean, "severe episodes are drawn more often"


def test_the_screen_is_cached_and_ranks_the_episodes(monkeypatch):
    env = gymnasium.make(TOWN, **SHORT)
    problem, seeds = env.unwrapped.problem, [5, 6, 7]
    f, policy = screen.screen("a", [(problem, seeds)]), policies.make("heat-rule", problem)
    seen, total = env.reset(seed=6)[0], 0
    for _ in range(24):
        seen, reward, *_ = env.step(policy.act(seen))
        total += reward
    env.reset(seed=6)
    idle = sum(env.step(0 * policy.act(seen))[1] for _ in range(24))
    assert f[1] == pytest.approx([total, idle])
    monkeypatch.setattr(screen, "play_batch", None)
    assert np.array_equal(screen.screen("again", [(problem, seeds)]), f)
    assert screen.severity(np.array([[-1.0, -9], [-4, -9], [-1, -19]])).argsort().tolist() == [
        0,
        2,
        1,
    ]


@pytest.mark.parametrize("task", ["Small", "Heatwave"])
def test_tasks_in_f_can_be_stratified_too(task):
    board = experiments.evaluate(["base"], task, 5, stratified=True, pool=30, grid="small")
    assert not board["error"].any() and (board["mean_low_95"] < board["mean"]).all()


def test_a_pool_that_cannot_serve_is_refused():
    for keywords, message in [
        ({"pool": 50}, "is for stratified"),
        ({"pool": 5, "stratified": True}, "from the 10 episodes"),
        ({"pool": 10**6, "stratified": True}, "to 10,000"),
    ]:
        with pytest.raises(InputError, match=message):
            experiments.evaluate(["none"], TOWN, 10, **keywords)


def test_a_study_in_dollars_speaks_of_weighted_costs(lsoc):
    flags = "--grid", "event-town", "--quick", "--policies", "heat-rule,base", "--jobs", 1
    said = lsoc("run", "event", *flags)
    assert "stratified from a pool of 64" in said and "raw F" not in said and "mean F" not in said
    each = pd.read_csv("results/event/scenarios.csv").query("policy == 'base'")
    assert each["probability"].sum() == pytest.approx(1) and each["stratum"].nunique() > 1
    mean, paid = each["probability"] @ each[["F_raw", "payments_usd"]]
    lines = [line.split() for line in said.splitlines() if line.split()[:1] == ["base"]]
    assert lines[0][1] == f"{-mean / 1000:,.0f}" and f"{paid / 1000:,.0f}" in lines[1]
    summary = pd.read_csv("results/event/summary.csv").query("case == 'average'")
    (difference,) = pd.read_csv("results/event/differences.csv")["F_difference"]
    assert summary["F_raw"].tolist() == pytest.approx([mean + difference, mean])


@pytest.mark.extras
def test_private_stratified_results_repeat_on_any_number_of_workers(lsoc, monkeypatch):
    Path("agents.py").write_text(AGENTS)
    dice, one_row = (f"{Path('agents.py').resolve()}:{name}" for name in ("Dice", "OneRow"))
    flags = "--env", TOWN, "--stratified", "--episodes", 70, "--pool", 140, "--cities", 2
    flags += "--split", "private", "--secret", "secret.txt"
    for jobs in (1, 2):
        monkeypatch.setenv("LSOC_CACHE", str(Path(f"cache{jobs}").resolve()))
        said = lsoc("evaluate", dice, one_row, *flags, "--jobs", jobs, "--out", jobs, code=1)
        assert "must have the shape" in said and "these cities" in said
    rows = rows_of("1/episodes.csv")
    assert rows == rows_of("2/episodes.csv") and {"seed", "grid_seed"}.isdisjoint(rows[0])
    assert json.loads(Path("1/run.json").read_text())["seeds"]["pool"] == 140


@pytest.mark.extras
def test_tuning_heat_rule_writes_it_as_a_policy(lsoc):
    flags = "--env", TOWN, "--generations", 2, "--episodes", 4, "--jobs", 1
    lsoc("tune", "--policy", "heat-rule", *flags)
    content = json.loads(Path("heat-rule.json").read_text())
    assert content["policy"] == "heat-rule" and content["made_by"]["pool"] == 64
    board = experiments.evaluate(["heat-rule.json", "heat-rule", "none"], TOWN, 16)
    assert board["mean"].nunique() == 3 and board["policy"].iloc[-1] == "none"
