"""A long evaluation loses nothing: it resumes, stops a policy that hangs, and leaves no process."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import experiments
from lsoc_env import InputError
from policies.learned.hindsight.weights import SHIPPED
from tests.cases import ROOT, rows_of

SMALL = "lsoc/Small-v0"
FLAGS = "--env", SMALL, "--episodes", 24, "--no-bound"
AGENTS = """
import itertools, os, time
from pathlib import Path
import numpy as np, helper_of_agents

class Counted:
    '''Is interrupted in its 20th episode, which is in its third job.'''
    def __init__(self, problem):
        level = int(Path("weights").read_text()) + helper_of_agents.LEVEL + 0
        self.action = np.full(len(problem.n_choices), level)
    def reset(self):
        with open("episodes", "a") as file:
            file.write("x")
        if os.path.getsize("episodes") == 20:
            raise KeyboardInterrupt
    def act(self, observation):
        return self.action

class Hangs(Counted):
    def reset(self): pass
    def act(self, observation):
        Path(f"{os.getpid()}.pid").touch()
        sum(itertools.repeat(0))  # never lets go of the GIL

def never_built(problem):
    time.sleep(600)
"""
HELPER = "LEVEL = int(open('levels').read()) + 0"


@pytest.fixture(autouse=True)
def agents(lsoc, monkeypatch):
    monkeypatch.setattr("experiments.output.report.page._figures", lambda *_: [])
    monkeypatch.setattr("experiments.scoring.unfinished._read", {})
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for name, text in [("agents.py", AGENTS), ("helper_of_agents.py", HELPER)]:
        Path(name).write_text(text)
    for name in ("weights", "levels"):
        Path(name).write_text("0")
    yield
    sys.modules.pop("helper_of_agents", None)


def test_an_interrupted_evaluation_goes_on_and_gives_the_same_episodes(lsoc):
    words = "evaluate", "rh", "agents.py:Counted", *FLAGS, "--jobs", 1, "--out"
    lsoc(*words, "resumed", code=130)
    assert "resumes after 5 jobs of 7" in lsoc(*words, "resumed")
    assert Path("episodes").stat().st_size == 20 + 8
    assert "resumes" not in lsoc(*words, "whole")
    assert rows_of("resumed/episodes.csv") == rows_of("whole/episodes.csv")
    assert not Path("resumed/.unfinished").exists()


@pytest.mark.parametrize("edited", ["agents.py", "helper_of_agents.py", "weights", "levels"])
def test_nothing_is_resumed_after_an_edit_to_what_the_policy_is_made_of(edited):
    def evaluate(*names):
        board = experiments.evaluate(names, SMALL, 24, bound=False, resume="out")
        return board.set_index("policy")["mean"]

    with pytest.raises(KeyboardInterrupt):
        evaluate("agents.py:Counted")
    text = Path(edited).read_text()
    Path(edited).write_text("2" if text == "0" else text.replace("+ 0", "+ 2"))
    del sys.modules["helper_of_agents"]
    means = evaluate("agents.py:Counted", "base", "none")
    assert means["agents.py:Counted"] == pytest.approx(means["base"])
    assert means["base"] != pytest.approx(means["none"])


def test_a_damaged_job_is_played_again(lsoc):
    words = "evaluate", "agents.py:Counted", *FLAGS, "--jobs", 1, "--out", "out"
    lsoc(*words, code=130)
    path = next(Path("out/.unfinished").glob("*.npz"))
    path.write_bytes(path.read_bytes()[:100])
    assert "resumes after 1 jobs" in lsoc(*words)


def test_a_study_notices_new_weights_under_the_same_name(lsoc):
    words = "run", "event", "--grid", "small", "--no-stratified", "--scenarios", 2, "--jobs", 1
    found = []
    for seed in (0, 1, 0):
        shutil.copy(SHIPPED / f"seed{seed}.zip", "model.zip")
        lsoc(*words, "--policies", "model.zip")
        found.append([row["F_raw"] for row in rows_of("results/event/scenarios.csv")])
    assert found[0] == found[2] != found[1]


@pytest.mark.extras
@pytest.mark.parametrize(("jobs", "name"), [(1, "Hangs"), (2, "Hangs"), (2, "never_built")])
def test_a_policy_that_passes_the_time_limit_fails_alone(lsoc, jobs, name):
    words = "evaluate", f"agents.py:{name}", "rh", *FLAGS, "--jobs", jobs, "--time-limit", 3
    said = lsoc(*words, "--out", "out", code=1)
    assert f"policy agents.py:{name} failed by passing the time limit of 3 s, at " in said
    assert 'agents.py", line' in said
    alone = experiments.evaluate(["rh"], SMALL, 24, bound=False)
    assert float(rows_of("out/leaderboard.csv")[0]["mean"]) == alone["mean"][0]


@pytest.mark.parametrize("limit", [0, float("nan")])
def test_a_time_limit_must_be_a_time(limit):
    with pytest.raises(InputError, match="time_limit"):
        experiments.evaluate(["none"], SMALL, 2, time_limit=limit)


def processes_in_session(session):
    found = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        try:
            state, _, _, of_session = path.read_text().rpartition(")")[2].split()[:4]
        except OSError:
            continue
        found += [int(path.parent.name)] * (int(of_session) == session and state != "Z")
    return found


def wait_until(condition, seconds):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.1)


@pytest.mark.extras
@pytest.mark.skipif(sys.platform != "linux", reason="it looks into /proc")
@pytest.mark.parametrize("stop", ["SIGTERM", "SIGKILL"])
def test_no_process_outlives_the_command(stop):
    program = "import sys, experiments.cli; sys.exit(experiments.cli.main())"
    words = map(str, ["evaluate", "agents.py:Hangs", *FLAGS, "--jobs", 2])
    command, env = [sys.executable, "-c", program, *words], os.environ | {"PYTHONPATH": str(ROOT)}
    with subprocess.Popen(command, env=env, start_new_session=True) as process:
        try:
            wait_until(lambda: len(list(Path().glob("*.pid"))) == 2, 300)
            assert len(processes_in_session(process.pid)) >= 3
            process.send_signal(getattr(signal, stop))
            wait_until(lambda: not processes_in_session(process.pid), 20)
        finally:
            for pid in processes_in_session(process.pid):
                os.kill(pid, signal.SIGKILL)
