"""Suites and stored rows, on a small suite of towns that is frozen here."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import gymnasium
import numpy as np
import pandas as pd
import pytest

import experiments
import policies
from experiments.cli import main
from experiments.scoring.catalogue import SUITES, Recipe
from experiments.scoring.evaluation import Entry
from experiments.suites import files
from experiments.suites.rows import _packed, stored_rows
from experiments.suites.suite import Suite
from lsoc_env.base.errors import InputError
from lsoc_env.task import presets
from lsoc_env.task.build import Task
from policies.learned.hindsight.weights import SHIPPED
from policies.learned.model_files import read_model

TOWN = "lsoc/EventSmall-v1"
AGENT = """
from pathlib import Path
import numpy as np

class Counted:
    '''Does nothing, and is interrupted in its fourth episode while the file `stop` exists.'''
    def __init__(self, problem):
        self.action = np.zeros(len(problem.n_choices), int)
    def reset(self):
        with open("episodes", "a") as file:
            file.write("x")
        if Path("stop").exists() and Path("episodes").stat().st_size == 4:
            raise KeyboardInterrupt
    def act(self, observation):
        return self.action

def broken(problem):
    raise ValueError("no")
"""


@pytest.fixture(scope="module")
def frozen(tmp_path_factory):
    folder = tmp_path_factory.mktemp("suites")
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(SUITES, "towns", Recipe(TOWN, "validation", cities=2, episodes=8, pool=40))
        patch.setattr(files, "DATA", folder)
        patch.setattr("experiments.commands.suite.is_checkout", lambda: True)
        assert main(["suite", "freeze", "towns", "--jobs", "1"]) == 0
        assert main(["suite", "store", "towns", "none", "base", "rule", "--jobs", "1"]) == 0
        return folder, SUITES["towns"]


@pytest.fixture
def towns(frozen, tmp_path, monkeypatch):
    """The folder of a copy of that suite."""
    monkeypatch.setitem(SUITES, "towns", frozen[1])
    monkeypatch.setattr(files, "DATA", shutil.copytree(frozen[0], tmp_path / "data"))
    monkeypatch.setattr("experiments.output.report.page._figures", lambda *_: [])
    (tmp_path / "agent.py").write_text(AGENT)
    return files.DATA / "towns"


def store_words(policy):
    return f"suite store towns {policy} --rows rows --jobs 1".split()


def edit(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


def scaled(factor, episodes=slice(None)):
    """A change of F and of the costs by kind alike."""

    def change(row):
        for episode in row["episodes"][episodes]:
            for at, name in enumerate(row["columns"]):
                episode[at] *= factor if name == "F" or name.endswith("_usd") else 1

    return change


def own_copy(towns, name, **changes):
    Path("rows").mkdir(exist_ok=True)
    path = Path(shutil.copy(towns / "rows" / f"{name}.json", "rows"))
    edit(path, lambda row: row.update(changes))
    return path


def test_a_suite_has_the_episodes_and_scores_of_a_stratified_evaluation(towns):
    recipe = {"split": "validation", "cities": 2, "stratified": True, "pool": 40}
    names, keys = ["heat-rule", "rule", "none"], ["policy", "grid_seed", "seed"]
    own, each = experiments.evaluate(names, TOWN, 8, records=True, **recipe)
    board, stored = experiments.evaluate(["heat-rule"], suite="towns", records=True)
    both = each.merge(stored, on=keys)
    assert len(both) == 24 and (both["weight_x"] == both["weight_y"]).all()
    assert both["F_x"].tolist() == pytest.approx(both["F_y"].tolist(), abs=0.006)
    board, own = board.set_index("policy"), own.set_index("policy")
    assert board["stored"].to_dict() == {"heat-rule": 0, "rule": 1, "none": 1, "base": 1}
    assert board.loc[names, "pct_of_rule"].tolist() == pytest.approx(
        (100 * own.loc[names, "mean"] / own.loc["rule", "mean"]).tolist()
    )
    assert board.filter(like="cities_in_general").isna().all(axis=None), "there are only two"
    # The pool is the population, so the interval lacks the pool's own error.
    assert (board.loc[names, "mean_low_95"] > own.loc[names, "mean_low_95_these_cities"]).all()
    low, middle, high = board.loc["none", ["pct_low_95", "pct_of_rule", "pct_high_95"]]
    assert low < middle < high and board.loc["rule", "pct_low_95"] == pytest.approx(100)


def test_a_stored_episode_is_the_envs_own(towns):
    _, each = experiments.evaluate(suite="towns", records=True)
    row = each.query("policy == 'rule'").iloc[-1]
    env = gymnasium.make(TOWN, grid_seed=int(row["grid_seed"]))
    rule, total = policies.make("rule", env.unwrapped.problem), 0.0
    seen, _ = env.reset(seed=int(row["seed"]))
    for _ in range(72):
        seen, reward, *_ = env.step(rule.act(seen))
        total += reward
    assert total == pytest.approx(row["F"], rel=1e-4)


def test_only_what_is_named_is_played(towns, lsoc):
    before = experiments.evaluate(suite="towns").set_index("policy")["cost"]
    edit(towns / "rows" / "base.json", scaled(0.5))
    said = lsoc("evaluate", "--suite", "towns")
    assert "played" not in said and f"{before['base'] / 2000:,.0f} [" in said
    assert not Path("results").exists()
    said = lsoc("evaluate", "--suite", "towns", "--jobs", 1, "base", "agent.py:Counted")
    board = pd.read_csv("results/evaluation/leaderboard.csv").set_index("policy")
    assert board.loc["base", "cost"] == pytest.approx(before["base"]) and len(board) == 4
    assert board["stored"].sum() == 2 and "base costs +100.0% against its stored row" in said
    record = json.loads(Path("results/evaluation/run.json").read_text())
    made_by = {policy["label"]: policy.get("stored") for policy in record["policies"]}
    assert made_by["rule"]["command"] == "lsoc suite store towns rule" and not made_by["base"]
    assert "base is stale: the cost" in lsoc("suite", "check", "towns", code=1)


@pytest.mark.parametrize(
    "flags",
    [
        "--episodes 9",
        "--env lsoc/Exp1-v0",
        "--split test",
        "--cities 3",
        "--no-stratified",
        "--pool 41",
        "--grid small",
        "--grid-seed 0",
        "--flow dc",
        "--scale 2",
        "--secret secret.txt",
    ],
)
def test_what_would_change_a_suite_is_refused(towns, lsoc, flags):
    said = lsoc("evaluate", "none", "--suite", "towns", *flags.split(), code=2)
    assert "would change its task or its episodes" in said and not Path("results").exists()


def test_bad_arguments_are_named(towns, lsoc):
    with pytest.raises(InputError, match="towns: solar, heat would change"):
        experiments.evaluate(["none"], TOWN, 8, suite="towns", solar=False, heat=None)
    for words, message in [
        ("evaluate", "name a policy"),
        ("evaluate --suite event-v2", "did you mean 'event-v1'"),
        ("evaluate none --rows rows", "is for --suite"),
        ("evaluate --suite towns --rows nowhere", "holds no rows"),
        ("suite store towns agent.py:Counted --rows rows", "needs a --label"),
        ("suite store towns none --label ../x --rows rows", "is not up to 60 letters"),
        ("suite store towns none --label rule --rows rows", "is kept for that baseline"),
        ("suite store towns random --option seed=1 --rows rows", "needs a --label"),
        ("suite store towns random --label r --option sed=1 --rows rows", "did you mean 'seed'"),
        ("suite store towns random none --label r --rows rows", "one policy at a time"),
    ]:
        assert message in lsoc(*words.split(), code=2)


def test_an_interrupted_row_resumes_and_joins_the_table(towns, lsoc):
    words = store_words("agent.py:Counted --label mine")
    Path("stop").touch()
    lsoc(*words, code=130)
    assert not list(Path("rows").glob("*.json"))
    assert "resumes after 3 jobs" in lsoc(*words)
    assert len(Path("episodes").read_text()) == 8 + 1
    assert [path.name for path in Path("rows").iterdir()] == ["mine.json"]
    board = experiments.evaluate(suite="towns", rows="rows").set_index("policy")
    assert board.loc["mine", "cost"] == pytest.approx(board.loc["none", "cost"], rel=1e-4)
    assert "| `mine` | " in lsoc("suite", "table", "towns", "--rows", "rows")
    assert "mine: its costs in 8 of 8 episodes (2 of 2 cities) are as stored" in lsoc(
        "suite", "check", "towns", "--rows", "rows"
    )


def test_episodes_of_other_code_are_not_resumed(towns, lsoc):
    words = store_words("agent.py:Counted --label mine")
    Path("stop").touch()
    lsoc(*words, code=130)
    Path("agent.py").write_text(AGENT + "\nCHANGED = True\n")
    assert "resumes" not in lsoc(*words) and len(Path("episodes").read_text()) == 4 + 8


def test_rows_have_options_and_are_kept_until_the_code_changes(towns, lsoc, monkeypatch):
    words = store_words("random --label dense --option rate=0.5")
    assert "is kept" not in lsoc(*words) and "is kept" in lsoc(*words)
    row = json.loads(Path("rows/dense.json").read_text())
    assert row["options"] == {"rate": 0.5} and "--option rate=0.5" in row["made_by"]["command"]
    monkeypatch.setattr(Entry, "source", lambda entry: "later")
    assert "is kept" not in lsoc(*words)
    words = store_words("agent.py:broken --label dense")
    assert "ValueError: no" in lsoc(*words, code=1)
    assert json.loads(Path("rows/dense.json").read_text())["policy"] == "random"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda row: row.update(suite_version=2), "is a row of towns, version 2"),
        (lambda row: row.update(format_version=2), "upgrade lsoc-env"),
        (lambda row: row["episodes"].pop(), "not those of towns"),
        (lambda row: row["episodes"].reverse(), "not those of towns"),
        (lambda row: row["episodes"][0].pop(), "damaged"),
        (lambda row: row["episodes"][0].__setitem__(4, None), "the column F"),
        (lambda row: row.update(actions="AAAA"), "damaged"),
        (lambda row: row.update(made_by={}), "damaged"),
        (lambda row: row.update(label="<b>"), "is no label"),
        (lambda row: row.pop("columns"), "damaged"),
        (lambda row: row.update(policy="heat-rule"), "is no label for the policy"),
        (lambda row: row.update(label="mine", policy="bound"), "is no label for the policy"),
        (lambda row: row["columns"].__setitem__(-9, "F"), "the same name"),
        (lambda row: row["columns"].__setitem__(-1, "other_usd"), "kinds of cost"),
        (lambda row: row["episodes"][0].__setitem__(3, -1), "ms_per_decision is negative"),
        (lambda row: row["other_actions"].append(row["actions"]), "damaged"),
        (scaled(-1), "_usd is negative"),
    ],
)
def test_a_faulty_row_is_refused_by_name(towns, lsoc, change, message):
    edit(towns / "rows" / "rule.json", change)
    said = lsoc("evaluate", "--suite", "towns", code=2)
    assert message in said and "rule.json" in said


def test_no_single_cost_of_a_row_can_be_edited(towns, lsoc):
    rng = np.random.default_rng(0)
    for _ in range(20):
        row = json.loads((path := own_copy(towns, "rule", label="mine")).read_text())
        episode = row["episodes"][rng.integers(8)]
        name = rng.choice(["F", "F", *(name for name in row["columns"] if name.endswith("_usd"))])
        at = row["columns"].index(name)
        episode[at] = -episode[at] if name == "F" else episode[at] + 10 ** rng.uniform(0, 6)
        path.write_text(json.dumps(row))
        for words in ("evaluate --suite", "suite check"):
            said = lsoc(*words.split(), "towns", "--rows", "rows", code=2)
            assert f"by kind, in city {episode[0]} with the seed {episode[1]}" in said


def test_the_check_replays_every_city_whose_actions_a_row_holds(towns, lsoc):
    path = own_copy(towns, "rule", label="mine")
    words = "suite", "check", "towns", "--rows", "rows"
    edit(path, scaled(0.995, slice(-1, None)))
    assert "0.5% off its stored cost, in city 1001" in lsoc(*words, code=1)
    edit(path, lambda row: row.pop("other_actions"))
    assert re.search(r"mine: its costs in [1-7] of 8 episodes \(1 of 2 cities\)", lsoc(*words))


def test_actions_that_the_city_does_not_have_are_refused(towns, lsoc):
    (row,) = (row for row in stored_rows(Suite.load("towns")) if row.entry.label == "none")
    for actions in (row.actions + 999, row.actions - 1, row.actions[..., 1:]):
        own_copy(towns, "none", label="mine", actions=_packed(actions))
        for words in ("suite check", "evaluate --out out --suite"):
            said = lsoc(*words.split(), "towns", "--rows", "rows", code=2)
            assert "row mine: city 1000 has no such actions" in said


def test_no_row_takes_the_place_of_another(towns, lsoc):
    words, before = ("suite", "table", "towns"), lsoc("suite", "table", "towns")
    edit(own_copy(towns, "rule"), scaled(1.001))
    assert "has the label rule" in lsoc(*words, "--rows", "rows", code=2)
    # Stored anew, as on a machine that rounds differently:
    edit(own_copy(towns, "rule", made_by={"command": "again"}), scaled(1.01))
    said = lsoc(*words, "--rows", "rows")
    assert said.startswith(before) and "is passed over" in said
    edit(Path("rows/rule.json"), scaled(1.02))
    assert "has the label rule" in lsoc(*words, "--rows", "rows", code=2)
    own_copy(towns, "rule", label="mine"), own_copy(towns, "none", label="mine")
    assert "has the label mine" in lsoc(*words, "--rows", "rows", code=2)


def test_a_suite_with_an_edited_weight_is_refused(towns, lsoc):
    edit(towns / "suite.json", lambda suite: suite["episodes"][-1].__setitem__(3, 0.001))
    assert "weights do not follow" in lsoc("suite", "table", "towns", code=2)


def test_a_changed_task_or_city_is_refused_but_rounding_is_not(towns, monkeypatch):
    def built_with(change):
        def build(task):
            problem = real(task)
            return replace(problem, rating_kva=change(problem.rating_kva))

        monkeypatch.setattr(Task, "build", build)
        return Suite.load("towns").cities

    real = Task.build
    assert built_with(lambda kva: (kva * (1 + 3e-7)).astype(np.float32))
    for change in (lambda kva: 1.001 * kva, lambda kva: kva[::-1]):
        with pytest.raises(InputError, match="the ratings of city 1000 changed"):
            built_with(change)
    monkeypatch.setattr(Task, "build", real)
    cheaper = presets.PRESETS["EventSmall-v1"] | {"dollars": {"lost_per_kwh": 11}}
    monkeypatch.setitem(presets.PRESETS, "EventSmall-v1", cheaper)
    with pytest.raises(InputError, match=r"the setting dollars\.lost_per_kwh changed"):
        experiments.evaluate(["none"], suite="towns")


def test_what_was_fitted_to_a_suites_city_is_flagged(towns, lsoc):
    about, arrays = read_model(SHIPPED / "seed0.zip")
    for grid_seed in (5, 1001):
        made_by = {"settings": {"grid_seed": grid_seed}}
        tuned = {"format_version": 1, "policy": "heat-rule", "made_by": made_by}
        Path(f"{grid_seed}.json").write_text(json.dumps(tuned))
        key = gymnasium.make(TOWN, grid_seed=grid_seed).unwrapped.problem.key
        with Path(f"{grid_seed}.zip").open("wb") as file:
            np.savez(file, about=json.dumps(about | {"problem": key}), **arrays)
    names = "5.json", "5.zip", "1001.json", "1001.zip"
    said = lsoc("evaluate", *names, "--suite", "towns", "--jobs", 1)
    assert [f"{name} was trained on city" in said for name in names] == [False, False, True, True]


def test_a_study_on_a_suite_shows_stored_rows_until_a_flag_leaves_it(towns, lsoc):
    Path("study.toml").write_text('suite = "towns"\npolicies = ["heat-rule"]\n')
    said = lsoc("run", "study.toml", "--jobs", 1)
    assert said.count(" stored\n") == 3 and said.count(" played\n") == 1
    board = pd.read_csv("results/study/leaderboard.csv")
    summary = pd.read_csv("results/study/summary.csv").query("case == 'average'")
    assert summary["F_raw"].tolist() == pytest.approx(board["mean"].tolist())
    assert len(pd.read_csv("results/study/scenarios.csv")) == 4 * 8
    assert len(pd.read_csv("results/study/differences.csv")) == 6 * 2

    said = lsoc("run", "study.toml", "--scenarios", 3, "--no-stratified", "--jobs", 1)
    assert "change scenarios, stratified, so this is not the suite towns" in said
    assert pd.read_csv("results/study/scenarios.csv")["policy"].tolist() == ["heat-rule"] * 3
    Path("study.toml").write_text('suite = "towns"\n[task]\nsolar = false\n')
    assert "task would change" in lsoc("run", "study.toml", code=2)
