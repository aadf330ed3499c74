"""What version 1 of Event changes: shedding, the charge at the end, draws, spaces and export."""

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from scipy.optimize import brentq, linprog

from lsoc_env import make_problem
from lsoc_env.engine.core import Engine
from lsoc_env.engine.transition import transition
from lsoc_env.model.draws import draw_episode, draw_episodes
from lsoc_env.model.state import initial_state
from lsoc_env.model.thermal_limit import SheddingHeat
from tests.cases import ROOT
from tests.lsoc_env.test_ac import plain_ac
from tests.lsoc_env.test_engine import way  # noqa: F401
from tests.lsoc_env.test_event import CROWDED, demand_kw, played

GRIDS = ROOT / "tests" / "inputs" / "grids"
NO_SOURCES = dict.fromkeys(["batteries", "vehicles", "solar", "generators", "rebound"], False)


def temperatures(oil_c, air_c, loading):
    """The top oil and the hot spot after an hour, by IEC 60076-7 with the default settings."""
    goal_c = air_c + 55 * ((1 + 5 * loading**2) / 6) ** 0.8
    oil_c = goal_c + (oil_c - goal_c) * np.exp(-1 / 3)
    return oil_c, oil_c + 25 * loading**1.6


def most_loading(oil_c, air_c):
    def excess(loading):
        return max(np.subtract(temperatures(oil_c, air_c, loading), (115, 160)))

    return brentq(excess, 0, 5)


def least_shedding(problem, out, kw, allowed):
    """By an LP on cuts of |I| ≤ allowed. It is a lower bound, and near the least."""
    network, n = problem.network, len(allowed)
    ptdf = network.port_flows(out, np.diag(network.per_kw), network.loads)[:, :n]
    flow, shed_kw, rows, bounds = kw @ ptdf, 0 * kw, [], []
    for _ in range(3):
        direction = np.exp(-1j * np.angle(flow - shed_kw @ ptdf))
        rows.append(-(ptdf * direction).real.T)
        bounds.append(allowed - (direction * flow).real)
        limits = np.c_[0 * kw, kw]
        shed_kw = linprog(1 + 0 * kw, np.vstack(rows), np.concatenate(bounds), bounds=limits).x
    return shed_kw.sum()


def hours_of_shedding(problem, count, seed):
    """Hours near the peak, with any number of feeders out and the oil anywhere up to its limit."""
    rng, engine = np.random.default_rng(seed), Engine(problem, count)
    draws = draw_episodes(problem, [rng] * count)
    state = initial_state(problem, draws[:, 0])
    n_feeders = state.out.shape[1]
    n_out = rng.integers(1, n_feeders, (count, 1))
    out = rng.random((count, n_feeders)).argsort(1) < n_out
    state = state._replace(hour=rng.integers(10, 20, count), out=out)
    oil = problem.named(state.part_state)["oil"]
    oil[:] = rng.uniform(rng.uniform(60, 115, (count, 1)), 115, oil.shape)
    idle = np.zeros((count, len(problem.n_choices)), int)
    after, outcome = transition(engine, state, idle, draws[:, 1])
    for env in range(count):
        seen = (Engine(problem).observe_one(s.take([env])) for s in (state, after))
        info = dict(zip(engine.ledger.names, outcome.ledger[env], strict=True))
        yield *seen, info, outcome.lost_kw[env]


def assert_sheds_to_the_limits(problem, count):
    grid, network, ratios = problem.grid, problem.network, []
    transformers = network.radial.transformers
    rating = grid.branches.rating_kva[transformers]
    for before, after, info, lost_kw in hours_of_shedding(problem, count, 0):
        out, kw, air = before["feeders_out"] > 0, demand_kw(problem, before), before["ambient"][0]
        demanded, loading = (
            plain_ac(grid, out, taken / 0.975)[0][transformers] / rating
            for taken in (kw, kw - lost_kw)
        )
        oil, hot_spot = temperatures(before["oil"], air, loading)
        live = ~out[network.transformer_feeder]
        assert oil.max() < 116 and hot_spot.max() < 161
        assert after["loading"] == pytest.approx(loading, abs=2e-3)
        assert after["loading_before_shedding"] == pytest.approx(demanded.clip(max=6), abs=2e-3)
        assert after["hot_spot"][live] == pytest.approx(hot_spot[live], abs=0.2)
        assert (lost_kw <= kw + 0.01).all() and lost_kw.min() >= 0 == info["spilled_kwh"]
        assert lost_kw.sum() == pytest.approx(info["cut_off_kwh"] + info["overheated_kwh"], 1e-5)
        allowed = rating * [most_loading(oil_c, air) for oil_c in before["oil"]]
        least = least_shedding(problem, out, kw * network.served(out), allowed)
        assert info["overheated_kwh"] <= 1.3 * least + 1
        ratios += [info["overheated_kwh"] / least] if least > 1 else []
    assert len(ratios) > count / 2
    print(f"{len(ratios)} hours: {np.mean(ratios):.2f} times the least, at most {max(ratios):.2f}")


def test_shedding_keeps_the_limits_with_little_more_than_the_least(way):  # noqa: F811
    assert_sheds_to_the_limits(make_problem("EventSmall-v1", **NO_SOURCES), 16)


def test_a_flow_that_is_over_its_limit_by_rounding_alone_sheds_nothing(monkeypatch):
    monkeypatch.setattr(SheddingHeat, "over_limits", over_by_rounding)
    env = gymnasium.make("lsoc/EventSmall-v1")
    env.reset(seed=0)
    assert env.step(0 * env.action_space.nvec)[4]["overheated_kwh"] == 0


def over_by_rounding(heat, hour, port_flow, limits):
    limits.allowed[:] = limits.tolerated[:] = 1e6
    return np.arange(len(port_flow))


@pytest.mark.extras
def test_so_it_does_on_the_city():
    assert_sheds_to_the_limits(make_problem("Event-v1", **NO_SOURCES), 12)


@pytest.mark.parametrize(("seed", "flow"), [(0, "ac"), (1, "ac"), (0, "dc")])
def test_energy_balances_and_the_rules_hold_under_random_actions(seed, flow):
    problem = make_problem("EventSmall-v1", grid_seed=seed, flow=flow, **CROWDED)
    space, first = (
        Engine(problem).observer.space(),
        np.cumsum(problem.n_choices) - problem.n_choices,
    )
    batteries, overheated, barred = problem.action_slices["batteries"], 0, 0
    for before, after, action, info, edge_flow in played(problem, seed):
        kw, supplied = demand_kw(problem, before), edge_flow[: problem.network.radial.n_ports].sum()
        given = info["solar_kwh"] + info["discharged_kwh"] + info["generated_kwh"]
        taken = info["rebound_kwh"] + info["vehicles_kwh"] + info["charged_kwh"]
        lost = info["cut_off_kwh"] + info["overheated_kwh"]
        wanted = kw.sum() - info["shed_kwh"] + taken
        assert supplied.real + given + lost == pytest.approx(wanted, rel=1e-4)
        assert after in space and after["hot_spot"].max() < 161 and after["oil"].max() < 116
        assert (info["rejected"] == ~info["mask"][first + action]).all()
        assert -info["reward"] == pytest.approx(sum(v for k, v in info.items() if "_usd" in k))
        served = problem.network.served(before["feeders_out"] > 0)[problem.batteries.load]
        assert not info["mask"][first[batteries] + 2][~served].any()
        overheated, barred = overheated + info["overheated_kwh"], barred + (~served).sum()
    assert overheated > 0 and barred > 0


def test_sources_give_real_power_and_customers_shed_at_their_power_factor():
    calm = {"hazards": {"base": 0, "out_at_start": 1}, "demand": {"scale": 0.5}}
    problem = make_problem("EventSmall-v1", **CROWDED | calm)
    for before, _, _, info, edge_flow in played(problem, 0):
        customers_kw = demand_kw(problem, before) @ problem.network.served(
            before["feeders_out"] > 0
        )
        customers_kw += info["rebound_kwh"] - info["shed_kwh"]
        kvar = -edge_flow[: problem.network.radial.n_ports].sum().imag
        assert kvar == pytest.approx(customers_kw * np.tan(np.arccos(0.975)), rel=1e-3)


def test_what_is_owed_at_the_end_is_charged():
    calm = {"hazards": {"base": 0, "out_at_start": 0}, "dollars": {"owed_per_kwh": 2}}
    env = gymnasium.make("lsoc/EventSmall-v1", **calm)
    problem, entries = env.unwrapped.problem, env.unwrapped.problem.action_slices

    def owed(kind, choice, from_hour):
        env.reset(seed=0)
        action, charges = 0 * problem.n_choices, []
        for hour in range(72):
            action[entries[kind]] = choice * (hour >= from_hour)
            seen, _, _, _, info = env.step(action)
            charges.append(info["owed_at_end_usd"])
        assert not any(charges[:-1]) and charges[-1] == 2 * info["owed_at_end_kwh"]
        return info["owed_at_end_kwh"], seen, info

    assert owed("contracts", 0, 0)[0] == 0
    assert owed("vehicles", 1, 60)[0] == pytest.approx(5 * problem.vehicles.kw.sum())
    kwh, _, info = owed("batteries", 1, 71)
    assert kwh == pytest.approx(info["discharged_kwh"] / 0.88, rel=1e-4) and kwh > 0
    kwh, _, info = owed("contracts", 2, 69)
    assert kwh == pytest.approx(0.4 * info["shed_kwh"], rel=1e-4) and kwh > 0


@pytest.mark.parametrize(
    "ablation",
    [
        {"solar": False},
        {"weather": False},
        {"repair": False},
        {"hazards": False},
        {"contract": {"compliance": 1}},
        {"demand": {"error": 0}},
    ],
)
def test_a_seed_is_the_same_event_under_any_ablation(ablation, caplog):
    def two_episodes(task, **settings):
        problem, rng = make_problem(task, **settings), np.random.default_rng(7)
        return np.array([draw_episode(problem, rng), draw_episode(problem, rng)])

    whole, ablated = two_episodes("EventSmall-v1"), two_episodes("EventSmall-v1", **ablation)
    assert whole.dtype != ablated.dtype and "another event" not in caplog.text
    for name in ablated.dtype.names:
        assert not ablated[name].size or (ablated[name] == whole[name]).all()
    whole, ablated = two_episodes("EventSmall"), two_episodes("EventSmall", **ablation)
    assert (ablated["failure"] != whole["failure"]).any() and "another event" in caplog.text


def test_the_parts_streams_are_unrelated():
    draws = draw_episodes(make_problem("EventSmall-v1"), [np.random.default_rng(0)] * 100)
    firsts = [draws[name].reshape(100, -1)[:, :73].ravel() for name in draws.dtype.names]
    assert np.abs(np.corrcoef(firsts) - np.eye(len(firsts))).max() < 0.05


@pytest.mark.parametrize(
    ("task", "seeds"),
    [
        ("EventSmall-v1", [0, 1, 2, 1000, 2000]),
        pytest.param("Event-v1", [0, 1000], marks=pytest.mark.extras),
    ],
)
def test_all_cities_have_the_same_spaces(task, seeds):
    first, *others = (gymnasium.make(f"lsoc/{task}", grid_seed=seed) for seed in seeds)
    for env in others:
        assert env.action_space == first.action_space
        for key, box in env.observation_space.items():
            wanted = first.observation_space[key]
            assert data_equivalence((box.low, box.high), (wanted.low, wanted.high), exact=True)


@pytest.mark.parametrize(
    ("task", "settings", "named"),
    [
        ("EventSmall", {"curtailable_share": 0.5}, "curtailable_share has no effect"),
        ("EventSmall", {"weights": {"revenue": 2}}, "weights.revenue has no effect"),
        ("EventSmall", {"failures": {"mean_days": 3}}, "failures.mean_days has no effect"),
        ("EventSmall-v1", {"demand": {"days": 10}}, "demand.days has no effect"),
        ("EventSmall-v1", {"demand": {"days": 1}}, "demand.days has no effect"),
        ("EventSmall-v1", {"heat": {"mesh_factor": 2, "ambient_c": 9}}, "heat.mesh_factor has no"),
        ("EventSmall", {"heat": {"oil_limit_c": 100}}, "heat.oil_limit_c has no effect"),
        ("EventSmall", {"dollars": {"owed_per_kwh": 3}}, "dollars.owed_per_kwh has no effect"),
        ("EventSmall", {"solar": {"count": 2, "per_load": 0.5}}, "solar.per_load has no effect"),
        ("Small", {"batteries": {"usd_per_kwh": 1}}, "batteries.usd_per_kwh has no effect"),
        ("Small", {"demand": {"persistence": 0.5}}, "demand.persistence has no effect"),
        ("Small", {"temperature_unit": "F"}, "temperature_unit has no effect"),
    ],
)
def test_a_setting_with_no_effect_warns(task, settings, named, caplog):
    make_problem(task, **settings)
    assert named in caplog.text


def test_settings_that_have_an_effect_do_not(caplog):
    make_problem("EventSmall-v1", solar=False, heat={"oil_limit_c": 105}, budget={"hours": 6})
    make_problem("EventSmall", heat={"mesh_factor": 2}, batteries={"count": 2})
    make_problem("Small", weights={"revenue": 2}, failures={"mean_days": 3}, demand={"days": 2})
    assert not caplog.text


def last_hour(grid, scale=1, sources=False, task="Event-v1", action=0):
    """At flat load in air at 30 °C, with no failure: the Problem, the observation and each info."""
    off = NO_SOURCES | {"weather": False} | dict.fromkeys(["batteries", "solar"], sources)
    env = gymnasium.make(
        f"lsoc/{task}",
        grid=GRIDS / grid,
        forecast=GRIDS / "flat.csv",
        hazards={"base": 0, "cable": 0, "out_at_start": 0},
        heat={"hazard_per_ageing": 0},
        demand={"scale": scale, "error": 0},
        **off,
    )
    problem = env.unwrapped.problem
    env.reset(seed=0)
    requests = 0 * problem.n_choices
    requests[problem.action_slices.get("batteries", slice(0))] = action
    steps = [env.step(requests) for _ in range(71)]
    return problem, steps[-1][0], [step[4] for step in steps]


@pytest.mark.extras
class TestCircuits:
    def test_export_is_turned_down_and_is_never_lost_load(self):
        _, seen, infos = last_hour("generator_stepup.dss")
        assert not any(info["lost_kwh"] for info in infos)
        assert infos[-1]["spilled_kwh"] == pytest.approx(760 - 400 * 1.366, abs=8)
        assert seen["oil"].max() < 116

    def test_a_mesh_that_is_hot_all_over_sheds_just_what_holds_its_oil(self):
        _, seen, infos = last_hour("mesh_all_hot.dss")
        assert infos[-1]["overheated_kwh"] == pytest.approx(585, abs=5)
        assert seen["oil"] == pytest.approx(115, abs=0.1)

    def test_a_low_power_factor_heats_a_transformer(self):
        _, seen, infos = last_hour("low_pf.dss")
        assert seen["loading_before_shedding"] == pytest.approx(1.4, abs=1e-3)
        assert infos[-1]["overheated_kwh"] == pytest.approx(0.8 * 500 * (1.4 - 1.366), abs=1)

    def test_the_automatic_scale_counts_generation(self, caplog):
        problem, seen, _ = last_hour("generation_in_auto.dss", "auto")
        assert problem.demand.forecast_kva.max() / 900 == pytest.approx(2.06, abs=0.01)
        assert seen["loading"] == pytest.approx(1.156, abs=1e-3)
        last_hour("generation_in_auto.dss", "auto", task="Event-v0")
        assert "the scale leaves out embedded generation" in caplog.text

    def test_the_automatic_scale_holds_a_trunk(self, caplog):
        problem = last_hour("trunk_in_auto.dss", "auto")[0]
        assert problem.demand.forecast_kva.max() / 25 == pytest.approx(1.65, abs=0.01)
        assert "which takes trunk to 116%" in caplog.text
        last_hour("trunk_in_auto.dss", "auto", task="Event-v0")
        assert "trunk is over 136% of its rating in the intact grid" in caplog.text

    def test_sources_export_to_a_radial_feeder(self):
        infos = last_hour("own_bus_storage.dss", sources=True, action=1)[2]
        assert infos[0]["discharged_kwh"] == pytest.approx(250)
        assert 0.4 * 300 < max(info["solar_kwh"] for info in infos) <= 300

    def test_sources_are_sized_from_the_loads_on_feeders(self):
        problem = last_hour("lumped_neighbours.dss", sources=True)[0]
        assert (problem.batteries.kw, problem.solar.kw) == (pytest.approx(24), pytest.approx(12))
        assert "others" not in problem.grid.loads.name[problem.batteries.load]


@pytest.mark.parametrize(
    "settings",
    [
        {"vehicles": {"size": 10}},
        {"vehicles": {"size": 30, "per_load": 0.5}, "flow": "dc"},
        {"vehicles": {"size": 4, "per_load": 1}, "hazards": {"base": 0.05}},
        {"batteries": {"size": 20, "per_load": 1}, "hazards": {"base": 0.05}},
        {"solar": {"size": 10, "per_load": 0.5}, "generators": {"size": 10}},
    ],
)
def test_the_thermal_limits_hold_however_large_the_units_are(settings):
    envs = gymnasium.make_vec("lsoc/EventSmall-v1", 12, **settings)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    acts = np.arange(12)[:, None] >= 6
    for _ in range(72):
        seen = envs.step(acts * envs.action_space.sample())[0]
        assert seen["oil"].max() < 115.8 and seen["hot_spot"].max() < 160.8


def test_a_planned_outage_holds_though_its_feeder_is_repaired_in_that_hour():
    repair = {"median_hours": 3, "spread": 0.01}
    for planned, hours in [({}, [1, 2, 3]), ({"F3": 4}, [1, 2, 3, 4, 5, 6])]:
        env = gymnasium.make("lsoc/EventSmall-v1", repair=repair, failures={"planned": planned})
        env.reset(seed=0, options={"failures": {"F3": 1}})
        feeder = env.unwrapped.problem.grid.feeder_index("F3")
        steps = [env.step(0 * env.action_space.sample()) for _ in range(10)]
        assert [t for t, step in enumerate(steps, 1) if step[0]["feeders_out"][feeder]] == hours
        assert sum(step[4]["feeders_failed"] for step in steps) == 1
