"""The rules of Event's world, under random actions and against independent models."""

import copy
import itertools

import gymnasium
import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from scipy import stats

from experiments.studies.config import SHIPPED, Study
from lsoc_env import InputError, make_problem
from lsoc_env.engine.core import Engine
from lsoc_env.engine.outcome import DETAIL, FLOWS
from lsoc_env.engine.transition import transition
from lsoc_env.env import LoadCurtailmentEnv
from lsoc_env.grid.to_pandapower import to_pandapower
from lsoc_env.model.draws import draw_episode, draw_episodes
from lsoc_env.model.observed import observed_state
from lsoc_env.model.state import action_masks, initial_state
from lsoc_env.wrappers import ContinuousActions, FlatObservation, ScaleReward
from tests.cases import keeps_dwell, plain_dc_flows, series

PARTS = "weather heat hazards repair budget rebound batteries vehicles solar generators dollars"
# Many sources, several at some loads, and many failures.
CROWDED = {
    "hazards": {"base": 0.03},
    "batteries": {"count": 30, "charge": 0.5},
    "vehicles": {"count": 30},
    "solar": {"count": 30, "size": 1},
    "generators": {"count": 6, "sites_per_load": 1},
}


def played(problem, seed):
    """Each hour's observation before and after, action, mask, info and edge flows."""
    engine, rng = Engine(problem), np.random.default_rng(seed)
    draws = draw_episode(problem, rng)
    state = initial_state(problem, draws[:1])
    for hour in range(problem.hours):
        action = rng.integers(problem.n_choices)
        if problem.generators:  # else they would always be on the road
            own = action[problem.action_slices["generators"]]
            own[rng.random(len(own)) < 0.7] = 1
        after, outcome = transition(engine, state, action[None], draws[hour + 1, None], FLOWS)
        info = dict(zip(engine.ledger.names, outcome.ledger[0], strict=True))
        info |= {
            "levels": outcome.levels[0],
            "cut": outcome.shed_share[0],
            "reward": outcome.reward[0],
        }
        info |= {"rejected": outcome.rejected[0], "mask": action_masks(problem, state)[0]}
        seen = engine.observe_one(state), engine.observe_one(after)
        yield *seen, action, info, outcome.edge_flow[0]
        state = after


def demand_kw(problem, seen):
    kva = problem.demand.forecast_kva[0, int(seen["hour"][0])] * seen["demand_factor"]
    return kva * (1 + seen["error_factors"] @ problem.demand.loadings) * 0.975


@pytest.mark.parametrize("seed", range(4))
def test_energy_balances_and_the_bill_adds_up(seed):
    problem = make_problem("EventSmall", grid_seed=seed, **CROWDED)
    batteries, hubs, total = problem.batteries, problem.vehicles, {}
    for before, after, _, info, flow_kw in played(problem, seed):
        hour, kw = int(before["hour"][0]), demand_kw(problem, before)
        served = plain_dc_flows(problem.grid, before["feeders_out"] > 0, kw)[1]
        shed = (kw * served)[problem.contracts.load] @ info["cut"]
        given = info["solar_kwh"] + info["discharged_kwh"] + info["generated_kwh"]
        taken = info["rebound_kwh"] + info["vehicles_kwh"] + info["charged_kwh"]
        supplied = flow_kw[: problem.network.radial.n_ports].sum()
        assert info["shed_kwh"] == pytest.approx(shed)
        assert supplied + given + info["cut_off_kwh"] == pytest.approx(kw.sum() - shed + taken)

        stored = (after["charge"] - before["charge"]) @ batteries.kwh
        flows = info["charged_kwh"] * 0.88**0.5 - info["discharged_kwh"] / 0.88**0.5
        assert stored == pytest.approx(flows, abs=0.1)
        owed = (after["rebound_due_kwh"] - before["rebound_due_kwh"]).sum()
        assert owed == pytest.approx(0.4 * shed - info["rebound_kwh"], abs=0.01)
        arrived = hubs.kwh.sum() * (hour % 24 == 15)
        gone = info["vehicles_kwh"] + info["stranded_kwh"]
        assert (after["owed_kwh"] - before["owed_kwh"]).sum() == pytest.approx(
            arrived - gone, abs=0.05
        )

        lost = info["cut_off_kwh"] + info["overheated_kwh"] + info["stranded_kwh"]
        fell = (after["feeders_out"] > before["feeders_out"]).sum()
        bill = 12 * lost + 30_000 * fell + shed + 0.4 * info["generated_kwh"] + 2000 * info["trips"]
        bill += 0.15 * info["discharged_kwh"] + 0.05 * info["put_off_kwh"]
        assert info["lost_kwh"] == pytest.approx(lost) and -info["reward"] == pytest.approx(bill)
        assert sum(v for k, v in info.items() if k.endswith("_usd")) == pytest.approx(bill)
        total = {k: total.get(k, 0) + v for k, v in info.items() if k.endswith("_kwh")}
    assert all(value > 0 for name, value in total.items() if name != "stranded_kwh")


@pytest.mark.parametrize("seed", range(4))
def test_no_store_budget_notice_dwell_or_travel_time_is_broken(seed):
    problem = make_problem("EventSmall", grid_seed=seed, mixed_contracts=seed % 2 == 1, **CROWDED)
    space, contracts, own = (
        Engine(problem).observer.space(),
        problem.contracts,
        problem.action_slices,
    )
    first, steps = np.cumsum(problem.n_choices) - problem.n_choices, list(played(problem, seed))
    sent, site = np.full(6, -99), np.full(6, -1)
    for hour, (before, after, action, info, _) in enumerate(steps):
        assert after in space and after["hot_spot"].max() <= 160
        assert (info["rejected"] == ~info["mask"][first + action]).all()
        moved_kwh = np.abs(after["charge"] - before["charge"]) * problem.batteries.kwh
        assert (moved_kwh <= problem.batteries.kw / 0.88**0.5 + 0.01).all()
        assert (before["owed_kwh"] - after["owed_kwh"] <= problem.vehicles.kw + 0.05).all() or info[
            "stranded_kwh"
        ]
        assert not after["owed_kwh"].any() or not 7 <= (hour + 1) % 24 < 16

        order = np.where(info["rejected"], 0, action)[own["generators"]]
        assert (hour >= sent[order > 0] + 6).all() and (site[order == 1] >= 0).all()
        assert info["generated_kwh"] <= problem.generators.kw @ (order == 1) + 1e-9
        sent[order > 1], site[order > 1] = hour, order[order > 1] - 2
        assert (after["generator_site"] == site).all()

    in_force = contracts.nearest(np.array([info["levels"] for *_, info, _ in steps]))
    assert (in_force > 0).sum(0).max() == 12
    for load, levels in enumerate(in_force.T.tolist()):
        notice = contracts.notice_hours[load]
        assert keeps_dwell(levels, contracts.dwell_hours[load]) and not any(levels[:notice])
        for hour, (*_, action, info, _) in enumerate(steps[: 72 - notice]):
            assert info["rejected"][load] or levels[hour + notice] == action[load]


def test_vehicles_leave_full_however_long_they_are_put_off():
    calm = {"hazards": False, "heat": False, "failures": {"mean_days": 1e9}}
    env = LoadCurtailmentEnv("EventSmall", **calm)
    action, hubs = np.zeros(env.action_space.shape, int), env.problem.vehicles
    action[env.problem.action_slices["vehicles"]] = 1
    env.reset(seed=0)
    infos = [env.step(action)[4] for _ in range(72)]
    charging = [hour for hour, info in enumerate(infos) if info["vehicles_kwh"] > 1]
    assert charging == [*range(26, 31), *range(50, 55)]
    assert sum(info["vehicles_kwh"] for info in infos) == pytest.approx(2 * hubs.kwh.sum())
    assert sum(info["lost_kwh"] for info in infos) == 0


@pytest.mark.extras
def test_flows_equal_pandapowers_with_sources_running_and_feeders_returning():
    import pandapower as pp

    problem = make_problem("EventSmall", **CROWDED)
    grid, radial, own, checked = problem.grid, problem.network.radial, problem.action_slices, 0
    intact, one_way = to_pandapower(grid), 0.88**0.5
    for before, after, action, info, flow_kw in played(problem, 1):
        hour = int(before["hour"][0])
        if hour % 5:
            continue
        # Each load's power, from how the stores changed and from the rules as the docs give them.
        kw, action = demand_kw(problem, before), np.where(info["rejected"], 0, action)
        shed = kw[problem.contracts.load] * info["cut"]
        back = (info["levels"] == 0) * before["rebound_due_kwh"] / 3
        kw[problem.contracts.load] += back - shed
        usual = np.minimum(before["owed_kwh"], problem.vehicles.kw) * (action[own["vehicles"]] == 0)
        np.add.at(kw, problem.vehicles.load, usual)
        sun = max(np.cos(np.pi * (hour % 24 + 0.5 - 13) / 14), 0) * (1 - before["cloud"])
        panels = sun * problem.solar.kw * (1 - action[own["solar"]] / 2)
        kw = (kw - np.bincount(problem.solar.load, panels, len(kw))).clip(min=0)
        stored = (after["charge"].astype(float) - before["charge"]) * problem.batteries.kwh
        np.add.at(
            kw, problem.batteries.load, np.where(stored > 0, stored / one_way, stored * one_way)
        )
        sites = problem.generators.load[before["generator_site"].astype(int)]
        running = problem.generators.kw * (action[own["generators"]] == 1)
        kw = (kw - np.bincount(sites, running, len(kw))).clip(min=0)

        net, n_lines = copy.deepcopy(intact), len(intact.line)
        live = before["feeders_out"][grid.feeders.of_branch] * (grid.feeders.of_branch >= 0) == 0
        net.line["in_service"], net.trafo["in_service"] = live[:n_lines], live[n_lines:]
        net.load["p_mw"] = kw / 1000
        pp.rundcpp(net)
        theirs = 1000 * np.nan_to_num(np.r_[net.res_line.p_from_mw, net.res_trafo.p_hv_mw])
        difference = flow_kw[radial.edge] * radial.share - theirs[radial.branch]
        assert np.abs(difference / grid.branches.rating_kva[radial.branch]).max() < 1e-6
        checked += bool(info["generated_kwh"] and info["discharged_kwh"])
    outages = np.array([before["feeders_out"] for before, *_ in played(problem, 1)])
    assert checked > 5 and (np.diff(outages, axis=0) < 0).sum() > 3


@pytest.mark.extras
def test_hot_spots_and_ageing_equal_the_thermal_librarys():
    from transformer_thermal_model.aging import aging_rate_profile
    from transformer_thermal_model.model import Model
    from transformer_thermal_model.schemas import InputProfile, UserTransformerSpecifications
    from transformer_thermal_model.schemas.thermal_model.initial_state import InitialTopOilTemp
    from transformer_thermal_model.transformer import DistributionTransformer, PaperInsulationType

    settings = {"hazards": False, "repair": False, "failures": {"planned": {"A": 30}}}
    problem = make_problem("EventSmall", **settings, heat={"hazard_per_ageing": 0})
    steps = list(played(problem, 0))
    seen = {key: np.array([steps[0][0][key], *(s[1][key] for s in steps)]) for key in steps[0][0]}
    specs = UserTransformerSpecifications(
        load_loss=5000,
        no_load_loss=1000,
        nom_load_sec_side=1,
        amb_temp_surcharge=0,
        top_oil_temp_rise=55,
        winding_oil_gradient=25,
        hot_spot_fac=1,
        time_const_oil=180,
    )
    time = pd.date_range("2010-07-05", periods=73, freq="h")
    ambient = np.r_[0, seen["ambient"][:-1, 0]].astype(float)
    live = np.flatnonzero(seen["feeders_out"][:, problem.transformers.feeder].max(0) == 0)
    assert seen["hot_spot"].max() == 160
    for at in live[np.argsort(seen["hot_spot"].max(0)[live])[[0, 20, -2, -1]]]:
        profile = InputProfile.create(time, seen["loading"][:, at].astype(float), ambient)
        start = InitialTopOilTemp(initial_top_oil_temp=seen["oil"][0, at])
        theirs = Model(profile, DistributionTransformer(specs), start).run().hot_spot_temp_profile
        assert np.abs(theirs.to_numpy() - seen["hot_spot"][:, at])[1:].max() < 0.1

    engine = Engine(problem := make_problem("EventSmall", hazards=False))
    draws = draw_episode(problem, np.random.default_rng(0))
    idle = np.zeros((1, len(problem.n_choices)), int)
    after, outcome = transition(engine, initial_state(problem, draws[:1]), idle, draws[1:2], DETAIL)
    hot_spot = pd.Series(problem.named(after.part_state)["hot_spot"][0].astype(float))
    rates = aging_rate_profile(hot_spot, PaperInsulationType.THERMAL_UPGRADED)
    expected = 2e-5 * np.bincount(problem.transformers.feeder, rates)
    assert outcome.detail.hazard[0] == pytest.approx(expected, rel=1e-3)


def test_the_limit_worked_out_on_paper(tmp_path):
    tables = {
        "buses": "name,kv\ns,10\na,10\nlv,0.4",
        "sources": "bus\ns",
        "lines": "name,from_bus,to_bus,rating_kva,r_ohm,x_ohm\nc,s,a,9000,0,1",
        "transformers": "name,from_bus,to_bus,rating_kva,r_pct,x_pct\nt,a,lv,1000,0,5",
        "loads": "name,bus,kw\nshop,lv,2000",
    }
    for name, text in tables.items():
        (tmp_path / f"{name}.csv").write_text(text)
    env = LoadCurtailmentEnv(
        grid=tmp_path,
        hours=40,
        forecast=series([2000] * 40, ["shop"]),
        demand={"scale": 1},
        failures={"out": [], "sure_failure_hour": None, "mean_days": 1e9},
        heat={"hazard_per_ageing": 0, "ambient_c": 30, "limit_c": 110},
        dollars=True,
    )
    env.reset(seed=0)
    seen, reward, *_ = [env.step([0]) for _ in range(40)][-1]
    # At its rating it settles at 30 + 55 + 25 °C, so the other 1,000 kW are lost.
    assert (seen["loading"][0], reward) == pytest.approx((1, -12_000), rel=1e-4)


def test_repair_times_and_susceptibility_have_their_distributions():
    envs = gymnasium.make_vec("lsoc/EventSmall-v0", 1000, heat=False)
    seen = [envs.reset(seed=0)[0]]
    seen += [envs.step(np.zeros(envs.action_space.shape, int))[0] for _ in range(72)]
    out = np.array([own["feeders_out"] for own in seen]) > 0
    assert (out[0].sum(1) == 2).all()
    hours = out[:, out[0]].argmin(0)
    time = stats.lognorm(0.5, scale=14)
    for most in (6, 10, 14, 20, 30):
        assert (hours <= most).mean() == pytest.approx(time.cdf(most + 0.5), abs=0.03)
    for before, after in itertools.pairwise(seen):
        expected = (before["hours_out"] + 1) * before["feeders_out"] * after["feeders_out"]
        assert (after["hours_out"] == expected).all()
    weak = np.sort(seen[0]["susceptibility"].ravel())
    assert weak[-2000:].sum() / weak.sum() == pytest.approx(0.75, abs=0.04)
    assert seen[0]["susceptibility"][out[0]].mean() > 2 * weak.mean()


def test_each_episode_has_its_own_heat_wave_which_moves_demand():
    problem = make_problem("EventSmall")
    draws = draw_episodes(problem, [np.random.default_rng(0)] * 2000)
    offsets = problem.named(initial_state(problem, draws[:, 0]).part_state)["heat_wave"]
    assert offsets.std(0) == pytest.approx(1.5, rel=0.07)
    assert np.corrcoef(offsets.T)[0, 1] == pytest.approx(0.6, abs=0.05)
    for before, *_ in played(problem, 0):
        usual = 31 + 4.5 * np.cos(2 * np.pi * (before["hour"] - 15) / 24)
        assert before["demand_factor"] == pytest.approx(
            1 + 0.016 * 1.8 * (before["ambient"] - usual)
        )


def test_the_observation_is_a_complete_state():
    env = LoadCurtailmentEnv("EventSmall", **CROWDED)
    seen, twin = env.reset(seed=0)[0], LoadCurtailmentEnv(problem=env.problem)
    assert {"feeders_out", "loading", "hot_spot"} < set(seen) and "relief" not in seen
    for _ in range(72):
        twin.restore(env.snapshot()._replace(state=observed_state(env.problem, seen)))
        action = env.action_space.sample()
        step = env.step(action)
        assert data_equivalence(twin.step(action), step, exact=True)
        seen = step[0]
    assert not seen.keys() & step[4].keys()  # TorchRL puts both into one dict


@pytest.mark.parametrize("part", PARTS.split())
def test_each_part_can_be_turned_on_in_any_task_and_off_in_event(part):
    for task, value in [("Small", True), ("EventSmall", False)]:
        env, plain = LoadCurtailmentEnv(task, **{part: value}), make_problem(task)
        assert any(type(own).__name__.lower() == part for own in env.problem.parts) == value
        assert env.problem.key != plain.key
        check_env(env, skip_render_check=True)
        envs = gymnasium.make_vec("lsoc/Small-v0", 2, problem=env.problem)
        env.reset(seed=1), envs.reset(seed=0)
        for _ in range(env.problem.hours):
            actions = envs.action_space.sample()
            seen, reward, *_ = env.step(actions[1])
            assert seen in env.observation_space and envs.step(actions)[1][1] == pytest.approx(
                reward
            )


def test_a_part_that_does_nothing_leaves_the_papers_reward():
    plain, more = LoadCurtailmentEnv("Small"), LoadCurtailmentEnv("Small", batteries=True)
    seen = more.reset(seed=3)[0]
    assert seen.pop("charge").tolist() == [1, 1] and data_equivalence(plain.reset(seed=3)[0], seen)
    for _ in range(15):
        action = plain.action_space.sample()
        assert more.step([*action, 0, 0])[1] == pytest.approx(plain.step(action)[1])


def test_what_if_wrappers_and_rendering():
    env = LoadCurtailmentEnv("EventSmall", render_mode="ansi")
    out, idle = env.reset(seed=0)[0]["feeders_out"], np.zeros(env.action_space.shape, int)
    before = copy.deepcopy(env.state)
    steps = env.what_if([idle] * 40)
    assert all((step[0]["feeders_out"] == out).all() for step in steps)
    assert data_equivalence(tuple(env.state), tuple(before), exact=True)
    assert "hottest transformer" in env.render() and "100% full" in env.render()
    for action in ([*idle[:-1], 99], [*idle[:-1], -1], idle[:-1]):
        with pytest.raises(InputError, match="action"):
            env.step(action)

    wrapped = gymnasium.make("lsoc/EventSmall-v0", render_mode="rgb_array")
    wrapped = FlatObservation(ContinuousActions(ScaleReward(wrapped)))
    wrapped.reset(seed=0)
    assert data_equivalence(wrapped.step(idle - 1.0)[4], env.step(idle)[4])
    first = wrapped.render()
    assert wrapped.step(idle + 1.0)[4]["trips"] == 1 and (wrapped.render() != first).any()


def test_the_study_is_the_env_and_bad_settings_are_named():
    assert Study.read(SHIPPED / "event.toml").task.build().key == make_problem("Event-v1").key
    for settings, message in [
        ({"heat": {"limit": 150}}, "did you mean 'limit_c'"),
        ({"demand": {"scale": "high"}}, 'demand.scale: must be "auto" or a number above 0'),
        ({"demand": {"scale": 0}}, "above 0"),
        ({"vehicles": {"hours": 20}}, "do not fit"),
        ({"temperature": "air.csv"}, "needs weather to be on, and a history"),
        ({"sources": 3}, "sources: expected a file's path"),
    ]:
        with pytest.raises(InputError, match=message):
            make_problem("EventSmall", **settings)


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("grid", ["small", "event-town"])
def test_auto_scale_takes_the_hottest_transformers_to_their_mark(grid, own):
    failures = {"out": ["A"] * own, "sure_failure_hour": 1 if own else None}
    demand = {"scale": "auto", "auto_loading": 1.7}
    problem = make_problem(grid=grid, demand=demand, failures=failures)
    grid, kva = problem.grid, problem.demand.forecast_kva[0]
    kw, hottest = kva[kva.sum(1).argmax()] * 0.975, []
    first = grid.feeder_mask(failures["out"])
    for out in [*(np.eye(len(first), dtype=bool)[~first] | first), first]:
        loading = np.abs(plain_dc_flows(grid, out, kw)[0] / grid.branches.rating_kva)
        hottest.append(np.quantile(loading[(grid.feeders.kind == 1) & (loading > 1e-9)], 0.98))
    assert max(np.median(hottest[:-1]), hottest[-1] / 0.85 * (not own)) == pytest.approx(1.7)
