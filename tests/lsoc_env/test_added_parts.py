"""A user's own parts: the examples, a copy of the batteries, and parts that break the rules."""

import copy
import pickle
import subprocess
import sys
import threading
from dataclasses import fields, replace

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from scipy import stats

import policies
from lsoc_env import (
    GridGraph,
    InputError,
    Part,
    Resource,
    Simulator,
    StateVariable,
    SupplyGraph,
    check_part,
    make_problem,
)
from lsoc_env.base.identity import is_same
from lsoc_env.model.batteries import Batteries
from lsoc_env.valuation.prices import Prices
from lsoc_env.wrappers import ContinuousActions, FlatObservation, ScaleObservation, UnitRewards
from policies.bound import why_no_bound
from tests.cases import ROOT

TOWN = "lsoc/EventSmall-v1"
NAMES = ["thermostats", "storm", "fairness", "noisy_meters"]
EXAMPLES = {name: f"{ROOT}/examples/parts/{name}.py:make" for name in NAMES}
ALL = list(EXAMPLES.values())


def played(env_id=TOWN, n=4, act=None, seed=0, options=None, **settings):
    """Every key of the observation and of the info, and the rewards, as (hours, envs, ...)."""
    envs = gymnasium.make_vec(env_id, n, **settings)
    seen, hours = envs.reset(seed=seed, options=options)[0], []
    for hour in range(envs.problems[0].hours):
        action = act(hour, seen) if act else np.zeros(envs.action_space.shape, int)
        seen, reward, *_, info = envs.step(action)
        assert seen in envs.observation_space
        hours.append(seen | info | {"reward": reward})
    return {key: np.array([hour[key] for hour in hours]) for key in hours[0]}


def part(base=Part, **members):
    """A factory of a part named Mine."""
    return lambda problem: type("Mine", (base,), members)()


@pytest.mark.parametrize("name", NAMES)
def test_an_example_passes_the_check_and_is_short(name):
    check_part(EXAMPLES[name], hours=30)
    text = (ROOT / f"examples/parts/{name}.py").read_text()
    assert len(text.splitlines()) <= 72 and "from lsoc_env" not in text


@pytest.mark.parametrize("env_id", [TOWN, "lsoc/EventSmall-v0"])
def test_idle_thermostats_and_noisy_meters_leave_the_world_and_later_episodes_as_they_are(env_id):
    parts = [EXAMPLES["thermostats"], EXAMPLES["noisy_meters"]]
    plain, mine = played(env_id), played(env_id, parts=parts)
    for key in ("feeders_out", "cloud", "error_factors"):
        assert (plain[key] == mine[key]).all()
    np.testing.assert_allclose(mine["reward"], plain["reward"], rtol=1e-5)
    error, sent = mine["oil"] - plain["oil"], mine["oil"] > 0
    assert error[sent].std() == pytest.approx(2, rel=0.05)
    assert 1 - sent.mean() == pytest.approx(0.02, abs=0.005)
    envs = [gymnasium.make(env_id, parts=some) for some in ([], ALL)]
    later = [(env.reset(seed=1), env.reset())[1][0]["susceptibility"] for env in envs]
    assert (later[0] == later[1]).all()


def test_its_draws_are_uniform_apart_from_all_others_and_average_in_a_supposed_scenario():
    def after_flows(self, hour):
        hour.state["drawn"] = np.hstack([hour.draws["a"], hour.draws["b"]])

    mine = part(
        draws=lambda self: {"a": 2, "b": 1},
        state_variables=lambda self: {"drawn": StateVariable(3, 0, 1)},
        after_flows=after_flows,
    )
    drawn = played("lsoc/Small-v0", 400, parts=[mine])["drawn"]
    assert stats.kstest(drawn.ravel(), "uniform").pvalue > 1e-3
    columns = drawn.swapaxes(0, 1).reshape(400, -1).T  # by hour, name and entry
    assert np.abs(np.corrcoef(columns) - np.eye(len(columns))).max() < 0.22  # 4.4 deviations
    fixed = played("lsoc/Small-v0", 2, options={"failures": {}}, parts=[mine])["drawn"]
    assert (fixed == drawn[:, :2]).all()
    env = gymnasium.make("lsoc/Small-v0", parts=[mine]).unwrapped
    env.reset(seed=0)
    assert (env.what_if([0 * env.problem.n_choices])[0][0]["drawn"] == 0.5).all()


def test_feeders_under_the_storm_fail_at_its_rate():
    calm = {"hazards": {"base": 0, "cable": 0}, "heat": {"hazard_per_ageing": 0}}
    found = played(n=150, parts=[EXAMPLES["storm"]], **calm)
    live, under = found["feeders_out"][:-1] == 0, found["storm"][:-1] > 0
    failed = found["feeders_out"][1:] > 0
    assert failed[live & under].mean() == pytest.approx(1 - np.exp(-0.25), abs=0.04)
    assert not failed[live & ~under].any()
    assert make_problem(TOWN, **calm).failures_are_fixed
    assert not make_problem(TOWN, parts=[EXAMPLES["storm"]], **calm).failures_are_fixed


def test_fairness_costs_what_the_lost_load_says():
    plain, mine = played(), played(parts=[EXAMPLES["fairness"]])
    dark = plain["lost_kw"] >= 1
    expected = 0.5 * (plain["lost_kw"] * (dark.cumsum(0) - dark)).sum(2)
    assert expected.sum() > 1000
    np.testing.assert_allclose(mine["unfairness_usd"], expected, rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(mine["reward"], plain["reward"] - expected, rtol=1e-4)


def at_random(n_choices, n=4):
    rng = np.random.default_rng(0)
    actions = rng.integers(n_choices, size=(72, n, len(n_choices)))
    return np.where(actions > 2, np.where(rng.random(actions.shape) < 0.1, actions, 1), actions)


def test_a_carbon_price_adds_to_that_of_fuel_for_the_reward_and_for_planners():
    carbon = part(prices=lambda self: {"generated_kwh": ("carbon", 0.25)})
    actions = at_random(make_problem(TOWN).n_choices)
    plain, mine = (played(act=lambda t, _: actions[t], parts=p) for p in ([], [carbon]))
    assert (mine["fuel_usd"] == plain["fuel_usd"]).all() and plain["generated_kwh"].sum() > 0
    np.testing.assert_allclose(mine["reward"], plain["reward"] - 0.25 * plain["generated_kwh"])
    assert Prices.of(make_problem(TOWN, parts=[carbon])).fuel == pytest.approx(0.65)
    assert "unless dollars" in make_problem("Small", generators=True, parts=[carbon]).notes[-1]


class Storage(Resource):
    """The batteries of docs/event.md, on public names."""

    kind, n_choices, tallies = "storage", 3, ("given_kwh",)

    def __init__(self, like):
        self.load, self.kw, self.kwh = like.load, like.kw, like.kwh
        self.efficiency, self.usd_per_kwh = like.efficiency, like.usd_per_kwh

    def state_variables(self):
        return {"stored": StateVariable(len(self.kw), 0, 1, of="load", at=self.load)}

    def prices(self):
        return {"given_kwh": ("storage", self.usd_per_kwh)}

    def start(self, hour):
        hour.state["stored"] = 1

    def allowed(self, hour):
        stored = hour.state["stored"]
        return np.stack([stored >= 0, stored > 0, (stored < 1) & hour.served[:, self.load]], -1)

    def act(self, hour):
        stored, most = hour.state["stored"].astype(float), hour.net_load_kw[:, self.load]
        given = np.minimum(self.kw, stored * self.kwh * self.efficiency).clip(max=most.clip(min=0))
        taken = np.minimum(self.kw, (1 - stored) * self.kwh / self.efficiency)
        given, taken = given * (hour.choice == 1), taken * (hour.choice == 2)
        stored += (taken * self.efficiency - given / self.efficiency) / self.kwh
        hour.state["stored"] = np.select([stored < 1e-5, stored > 1 - 1e-5], [0, 1], stored)
        hour.tally["given_kwh"] += given
        return taken - given

    def owed_kwh(self, hour):
        return (1 - hour.state["stored"]) * self.kwh / self.efficiency


def test_a_copy_of_the_batteries_gives_their_rewards_masks_and_unit_rewards():
    settings = {"batteries": {"per_load": 0.5}, "hazards": {"base": 0.03}}
    ours = UnitRewards(gymnasium.make_vec(TOWN, 4, **settings))
    problem = ours.unwrapped.problem
    settings |= {"batteries": False, "parts": [Storage(problem.batteries)]}
    theirs = UnitRewards(gymnasium.make_vec(TOWN, 4, **settings))
    entries, moved = np.arange(len(problem.n_choices)), problem.action_slices["batteries"]
    order = np.r_[np.delete(entries, moved), entries[moved]]
    assert np.isin(problem.batteries.load, problem.generators.load).any()
    ours.reset(seed=0), theirs.reset(seed=0)
    for action in at_random(problem.n_choices):
        _, reward, *_, info = ours.step(action)
        _, same, *_, alike = theirs.step(action[:, order])
        np.testing.assert_allclose(same, reward, rtol=1e-5)
        assert (alike["rejected"] == info["rejected"][:, order]).all()
        expected = info["unit_rewards"][:, order]
        np.testing.assert_allclose(alike["unit_rewards"], expected, rtol=1e-3, atol=1e-3)
    assert info["owed_at_end_usd"].min() > 0


def test_power_that_a_part_adds_at_any_load_flows_as_demand_does():
    def change_loads(self, hour):
        hour.net_load_kw *= 1.1

    settings = {"grid": "small", "observe": "physical", "failures": {"sure_failure_hour": 3}}
    mine = played("lsoc/Small-v0", parts=[part(change_loads=change_loads)], **settings)
    more = played("lsoc/Small-v0", demand={"scale": 1.25 * 1.1}, **settings)
    np.testing.assert_allclose(mine["loading"], more["loading"], atol=1e-5)


def test_a_resource_at_no_load_can_bring_feeders_back():
    def after_failures(self, hour):
        hour.next_out &= ~(hour.out & (hour.choice == 1))

    crews = part(
        Resource,
        **{"kind": "crews", "n_choices": 2, "load": [-1] * 8, "kw": [0] * 8},
        changes_failures=True,
        after_failures=after_failures,
    )
    check_part(crews, hours=12)
    env = UnitRewards(gymnasium.make(TOWN, parts=[crews]))
    seen, problem = env.reset(seed=0)[0], env.unwrapped.problem
    idle = 0 * problem.n_choices
    before = env.step(idle)[0]
    assert before["hours_out"].any() and SupplyGraph(problem).action_load[-1] == -1
    seen, *_, info = env.step(np.r_[idle[:-8], [1] * 8])
    assert not (seen["feeders_out"] * before["feeders_out"]).any() and not seen["hours_out"].any()
    assert not info["unit_rewards"][-8:].any()


def test_the_check_finds_a_fault_that_only_a_lasting_request_shows():
    line = "hour.state['mine'] = (hour.state['mine'] + 1 / 7.5) * hour.choice"
    with pytest.raises(InputError, match="outside its bounds"):
        check_part(doing("act", line, Resource), hours=24)


def test_the_check_plays_a_policy_to_reach_what_chance_does_not():
    class Last:
        def __init__(self, problem):
            self.act, self.reset = lambda _: problem.n_choices - 1, lambda: None

    rare = doing("act", "assert (hour.choice < 999).any()", Resource, n_choices=1000)
    check_part(rare, hours=3)
    with pytest.raises(InputError, match="AssertionError"):
        check_part(rare, policy=Last, hours=3)


def test_the_hours_out_go_on_while_a_part_keeps_a_feeder_out():
    holds = doing("after_failures", "hour.next_out |= hour.out", changes_failures=True)
    found = played(parts=[holds], options={"failures": {"F3": 0}}, repair={"median_hours": 2})
    assert (found["hours_out"].max(2) == np.arange(1, 73)[:, None]).all()


def test_the_check_reaches_what_is_owed_where_no_built_in_part_owes():
    off = dict.fromkeys(["rebound", "vehicles", "batteries"], False)
    with pytest.raises(InputError, match=r"in owed_kwh.*NaN"):
        check_part(doing("owed_kwh", "return hour.out * np.nan"), hours=2, **off)


def test_masks_that_read_the_budgets_agree_with_the_rejections():
    line = "return (hour.state['hours_left'][:, :2, None] % 2 == 0) | (np.arange(2) == 0)"
    check_part(doing("allowed", line, Resource), hours=8)


def test_a_load_that_is_cut_off_exports_nothing():
    units = {"kind": "huge", "n_choices": 2, "load": [0, 0], "kw": [1, 1]}
    huge = part(Resource, **units, act=lambda self, hour: -1e4)
    settings = {"failures": {"out": [f"F{n}" for n in range(1, 9)]}, "hours": 1}
    assert played(parts=[huge], **settings)["lost_kw"][0, :, 0].tolist() == [0] * 4


def test_all_four_serve_several_cities_snapshots_copies_and_wrappers():
    envs = gymnasium.make_vec(TOWN, 2, grid_seed=[0, 1], parts=ALL, threads=2)
    env = gymnasium.make(TOWN, grid_seed=1, parts=ALL).unwrapped
    envs.reset(seed=4), env.reset(seed=5), envs.action_space.seed(0)
    for _ in range(5):
        actions = envs.action_space.sample()
        batch, one = envs.step(actions)[0], env.step(actions[1])[0]
        assert data_equivalence({key: values[1] for key, values in batch.items()}, one)
    snapshot, twins = env.snapshot(), [pickle.loads(pickle.dumps(env)), copy.deepcopy(env)]
    step = env.step(actions[1])
    assert all(data_equivalence(twin.step(actions[1]), step, exact=True) for twin in twins)
    assert data_equivalence(env.restore(snapshot), one, exact=True)
    with pytest.raises(InputError, match="another problem"):
        gymnasium.make(TOWN, grid_seed=1, parts=ALL[:3]).unwrapped.restore(snapshot)

    simulator = Simulator(env.problem)
    simulator.start(one, 3, seed=0, copies=2)
    oil = simulator.step(np.tile(actions[1], (6, 1)))[0]["oil"]
    assert (oil[:3] == oil[3:]).all() and (oil[0] != oil[1]).any()
    graph, compact = GridGraph(env.problem), SupplyGraph(env.problem)
    assert graph(one)["x"][:, graph.node_features.index("warmth")].sum() == pytest.approx(
        one["warmth"].sum()
    )
    assert "storm" in graph.edge_features and "hours_dark" in compact.load_features
    assert compact(one) in compact.space()
    wrapped = ContinuousActions(FlatObservation(ScaleObservation(env)), encoding="dispatch")
    assert wrapped.step(wrapped.action_space.sample())[0] in wrapped.observation_space


def test_a_pickled_problem_brings_its_parts_code_to_a_process_without_the_file(tmp_path):
    (tmp_path / "rates.py").write_text("def rate():\n    return 7\n")
    (tmp_path / "mine.py").write_text(
        "import lsoc_env, rates\nclass Fee(lsoc_env.Part):\n    tallies = ('fees',)\n"
        "    def after_flows(self, hour):\n        hour.tally['fees'] += rates.rate()\n"
    )
    with pytest.raises(InputError, match=r"mine.py.*no attribute 'make'"):
        make_problem("Small", parts=tmp_path / "mine.py")
    (tmp_path / "mine.py").open("a").write("make = lambda problem: Fee()\n")
    sent = pickle.dumps(make_problem("Small", parts=tmp_path / "mine.py"))
    script = (
        "import pickle, sys, gymnasium, lsoc_env\np = pickle.load(sys.stdin.buffer)\n"
        "env = gymnasium.make('lsoc/Small-v0', problem=p); env.reset()\n"
        "print(env.step(0 * p.n_choices)[4]['fees'], p.key)"
    )
    said = subprocess.check_output([sys.executable, "-c", script], input=sent).decode()
    assert said.split() == ["7.0", pickle.loads(sent).key]


def test_the_key_covers_a_parts_class_code_and_parameters(tmp_path):
    text = (ROOT / "examples/parts/storm.py").read_text()
    edits = [
        ("", ""),
        ("HAZARD = 0.25", "HAZARD = 0.35"),
        ("(left > 0)\n", "(left > 1)\n"),
        ("DISTRICT = 3", "DISTRICT = 4"),
        ("Storm", "Gales"),
    ]
    keys = []
    for old, new in [*edits, edits[0]]:
        assert old in text
        (tmp_path / "storm.py").write_text(text.replace(old, new))
        keys.append(make_problem("Small", parts=f"{tmp_path}/storm.py:make").key)
    assert len({*keys, make_problem("Small").key}) == len(edits) + 1 and keys[0] == keys[-1]

    class Leaky(Batteries):
        def act(self, hour):
            hour.state["charge"][:] *= 0.9

    problem = make_problem(TOWN)
    leaky = Leaky(*(getattr(problem.batteries, field.name) for field in fields(Batteries)))
    assert replace(problem, batteries=leaky).key != problem.key
    like = replace(problem.batteries, kw=problem.batteries.kw * (1 + 1e-13))
    ours, rounded = (make_problem(TOWN, parts=Storage(b)) for b in (problem.batteries, like))
    assert ours.key != rounded.key and is_same(ours.identity, rounded.identity)


@pytest.mark.parametrize("name", ["base", "random", "schedule", "rule", "heat-rule", "mpc", "sla"])
def test_a_baseline_leaves_thermostats_idle_and_does_as_it_would_without(name):
    found = []
    for parts in ([], [EXAMPLES["thermostats"]]):
        env = gymnasium.make(TOWN, parts=parts, hours=20, demand={"start_hour": 10})
        seen, policy = env.reset(seed=3)[0], policies.make(name, env.unwrapped.problem)
        found.append([])
        for _ in range(3):
            found[-1].append(policy.act(seen))
            seen = env.step(found[-1][-1])[0]
    plain, mine = map(np.array, found)
    assert plain.any() and (mine[:, : plain.shape[1]] == plain).all()
    assert not mine[:, plain.shape[1] :].any()


def test_no_bound_is_given_for_a_world_that_a_part_changes():
    assert why_no_bound(make_problem("Small", parts=EXAMPLES["thermostats"]))
    watched = make_problem("Small", observe="physical", parts=EXAMPLES["noisy_meters"])
    assert watched.is_plain and not watched.only_failures_vary and not why_no_bound(watched)


def doing(method, line, base=Part, **members):
    """A part with a variable `mine`, whose method runs this line."""
    namespace = {"np": np}
    exec(f"def {method}(self, hour, observation=None):\n    {line}", namespace)
    members.setdefault("state_variables", lambda self: {"mine": StateVariable(2, 0, 1)})
    units = {"kind": "units", "n_choices": 2, "load": [0, 1], "kw": [1, 1]}
    return part(
        base, **{method: namespace[method]}, **(units if base is Resource else {}) | members
    )


def declaring(base=Part, **members):
    return doing("start", "pass", base, **members)


def variable(*arguments, name="mine", **keywords):
    return declaring(state_variables=lambda self: {name: StateVariable(*arguments, **keywords)})


FAULTS = {
    "in after_flows at hour 0: ZeroDivisionError": doing("after_flows", "1 / 0"),
    "NaN": doing("change_loads", "hour.net_load_kw[:, 3] = np.nan"),
    r"tally\['n'\] holds NaN": doing("after_flows", "hour.tally['n'] = np.inf", tallies=("n",)),
    "is 2, outside its bounds": doing("after_failures", "hour.state['mine'] += 2"),
    "in start at hour 0.*is 0, outside": variable(1, 5, 9),
    "changes_failures": doing("after_flows", "hour.hazard += 1"),
    "hour.hazard is read-only": doing("after_flows", "hour.hazard = hour.hazard + 1"),
    "hazard is -": doing("after_flows", "hour.hazard -= 1", changes_failures=True),
    "read-only.*own state": doing("after_flows", "hour.state['oil'][:] = 0"),
    "read-only.*net_load_kw": doing("after_flows", "hour.net_load_kw *= 2"),
    "'mien'.*not declared": doing("after_flows", "hour.state['mien'] = 0"),
    "hour.hazzard is not declared": doing("after_flows", "hour.hazzard = 1"),
    "no attribute 'loading'.*from which method": doing("change_loads", "hour.loading"),
    r"shape \(3, 2\), not \(2,\)": doing("after_flows", "hour.state['mine'] = [0, 1]"),
    "'oil'.*outside its bounds": doing("observe", "observation['oil'] += 1000"),
    "whole numbers": doing("observe", "observation['feeders_out'] /= 2"),
    "in observe.*read-only": doing("observe", "hour.state['mine'] += 1"),
    "choice 0 must always": doing("allowed", "return False", Resource),
    "stands at no load": doing("act", "return 1", Resource, load=[0, -1]),
    "a list with an index": declaring(Resource, load=[0, 1000]),
    "kw must hold": declaring(Resource, kw=[1]),
    "n_choices": declaring(Resource, n_choices=1),
    "kind 'solar' belongs to Solar": declaring(Resource, kind="solar"),
    "'relief' belongs to LSOC": variable(1, 0, 1, name="relief"),
    "'trips' belongs to Generators": declaring(tallies=("trips",)),
    "tuple of different names": declaring(tallies="trips"),
    "plain name": declaring(tallies=("=cmd()",)),
    "did you mean 'generated_kwh'": declaring(prices=lambda self: {"generated": ("carbon", 1)}),
    "must be like": declaring(prices=lambda self: {"trips": 5}),
    "price of 'trips'": declaring(prices=lambda self: {"trips": ("tolls", np.ones(2))}),
    "its size is 8": variable(3, 0, 1, of="feeder"),
    "finite bounds": variable(1, 0, np.inf),
    "did you mean 'after_flows'": doing("after_flow", "pass"),
    "did you mean 'changes_failures'": declaring(change_failures=True),
    "act is for a Resource": doing("act", "pass"),
    "it would do nothing": doing("run", "pass"),
    "would be lost": doing("change_loads", "return hour.net_load_kw * 2"),
    "return nothing": doing("observe", "return dict(observation)"),
    "pickle": declaring(lock=threading.Lock()),
    "does not repeat": doing("after_flows", "hour.state['mine'] = np.random.random()"),
    "changes itself": doing("after_flows", "self.last = hour.index[0]"),
    "get mixed": doing("after_flows", "hour.state['mine'] = hour.state['cloud'].mean()"),
    "choice 0 must do nothing": doing("act", "return 500", Resource),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_reported_with_the_parts_name(message):
    with pytest.raises(InputError, match=f"part Mine, .*{message}"):
        check_part(FAULTS[message], hours=4, demand={"start_hour": 14})


def test_two_parts_that_clash_are_both_named_and_so_is_a_wrong_factory():
    with pytest.raises(InputError, match=r"part Mine, .*'storm' belongs to Storm"):
        make_problem("Small", parts=[EXAMPLES["storm"], variable(1, 0, 1, name="storm")])
    for factory, cause in [
        (repr, "not str"),
        ({"n": 1}, "give one factory"),
        ("no.py:make", "no.py"),
        ("no:make", "No module"),
    ]:
        with pytest.raises(InputError, match=f"on building.*{cause}"):
            make_problem("Small", parts=[factory])
