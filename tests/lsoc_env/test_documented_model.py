"""docs/event.md is Event-v1: its equations, with the parameters of its table, give each step.

The functions follow the page's steps, in its symbols. From the Problem they take only the city:
the grid, the forecast, and where each DER stands with its rated power. The amounts shed at the
thermal limits have no closed form, so they are taken from `info` and held to the page's conditions.
"""

import re
from collections import Counter, defaultdict
from functools import reduce
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve
from scipy.stats import norm

from lsoc_env.grid.model import CABLE, TRANSFORMER
from lsoc_env.task.build import Task, task_settings
from tests.cases import ROOT
from tests.lsoc_env.test_ac import RADIAL

PAGE = (ROOT / "docs" / "event.md").read_text("utf-8")
VALUE = {
    setting: float(value.replace(",", ""))
    for setting, value in re.findall(r"\| `([\w.]+)` \| ([\d.,]+) \| (?:Assumed|\[\d\]) \|", PAGE)
}
MARGIN = 0.005  # a failure's or a repair's draw is put this near to the page's probability
ROUNDING_KWH = 0.01


def plus(x):
    return np.maximum(x, 0)


def start(problem, w):
    nu, alpha = norm.ppf(w["heat_wave"]), VALUE["weather.persistence"]
    zeta = [nu[0]]
    for day in (1, 2):
        zeta.append(alpha * zeta[-1] + np.sqrt(1 - alpha**2) * nu[day])
    heat_wave, sigma = VALUE["weather.spread_c"] * np.clip(zeta, -2.5, 2.5), VALUE["hazards.spread"]
    xi = np.exp(sigma * norm.ppf(w["susceptibility"]).clip(-2.5, 2.5) - sigma**2 / 2)
    # The first of exponential clocks to ring are a sample in proportion to their rates.
    rank = (-np.log1p(-w["first_out"]) / xi).argsort().argsort()
    return {
        "heat_wave": heat_wave,
        "susceptibility": xi,
        "feeders_out": rank < min(VALUE["hazards.out_at_start"], len(xi) // 2),
        "error_factors": norm.ppf(w["error"]).clip(-4, 4),
        "cloud": VALUE["solar.most_cloud"] * w["cloud"],
        "hours_left": VALUE["budget.hours"],
        "charge": VALUE["batteries.charge"],
        "generator_site": -1,
        **dict.fromkeys(["hour", "notified", "locked", "rebound_due_kwh", "owed_kwh"], 0),
        **dict.fromkeys(["travel_left", "hours_out"], 0),
        **weather(heat_wave, 0),
        **warmed_up(problem),
    }


def warmed_up(problem):
    grid, transformers = problem.grid, problem.network.radial.transformers
    loadings = network(grid, np.zeros(len(grid.feeders.name)))[1]
    per_kva = (grid.loads.kw - 1j * grid.loads.kvar) / grid.loads.kva
    oil, ratio = None, VALUE["heat.loss_ratio"]
    for t in [*range(1, 24), 0]:
        loading = loadings(per_kva * problem.demand.forecast_kva[0, t])[transformers]
        rise = VALUE["heat.oil_rise_k"] * ((1 + ratio * loading**2) / (1 + ratio)) ** 0.8
        steady = weather([0, 0, 0], t)["ambient"] + rise
        oil = steady if oil is None else oil
        oil = oil + (1 - np.exp(-1 / VALUE["heat.oil_hours"])) * (steady - oil)
    hot_spot = oil + VALUE["heat.gradient_k"] * loading**1.6
    return {"loading": loading, "oil": oil, "hot_spot": hot_spot}


def notices(now):
    assert VALUE["contract.notice_hours"] == 2
    now.level, last, _ = now.state["notified"].reshape(3, -1)
    m, h, rho = now.state["locked"], now.state["hours_left"], VALUE["contract.dwell_hours"]
    wanted = now.action["contracts"] / 2
    needed = np.select([wanted == 0, wanted == last], [0, 1], rho)
    accepted = ((wanted == last) | (m == 0)) & (h >= needed)
    notice = np.where(accepted, wanted, last * (h > 0))
    now.next["notified"] = np.r_[last, notice, notice]
    now.next["locked"] = np.where(notice != last, rho - 1, plus(m - 1))
    now.next["hours_left"] = h - (notice > 0)
    now.rejected += list(~accepted)
    now.seen["a budget runs out"] += ((last > 0) & (h == 0)).any()


def error_loadings(grid):
    xy = grid.buses.xy[grid.loads.bus]
    xy = (xy - xy.min(0)) / np.ptp(xy, axis=0)
    centres = np.array([(x, y) for y in (1, 3, 5) for x in (1, 3, 5)]) / 6
    w = np.exp(-((centres[:, None] - xy) ** 2).sum(2) / (2 * 0.2**2))
    districts = w / np.sqrt((w**2).sum(0))
    return VALUE["demand.error"] / np.sqrt(2) * np.vstack([np.ones(len(xy)), districts])


def demand(now):
    state, loads, b = now.state, now.grid.loads, now.problem.contracts.load
    error = plus(1 + state["error_factors"] @ error_loadings(now.grid))
    kw = now.forecast[now.t] * state["demand_factor"] * error * np.cos(now.phi)
    mean = VALUE["contract.compliance"]
    u = mean + min(mean, 1 - mean) * (2 * now.w["compliance"] - 1)
    curtailed = now.s[b] * u * now.level * kw[b]
    rebound = now.s[b] * (now.level == 0) * state["rebound_due_kwh"] / VALUE["rebound.hours"]
    now.next["rebound_due_kwh"] += VALUE["rebound.share"] * curtailed - rebound
    kw[b] += rebound - curtailed
    now.P, now.Q = kw - loads.generation_kw, kw * np.tan(now.phi)
    now.info.update(shed_kwh=curtailed.sum(), rebound_kwh=rebound.sum(), levels=now.level)


def export_limit(now, b):
    return np.inf if now.is_radial and now.s[b] else plus(now.P[b])


def hubs(now):
    units, arrive = now.problem.vehicles, VALUE["vehicles.arrive_hour"]
    later = (VALUE["vehicles.depart_hour"] - now.t - 1) % 24
    for i, (b, kw, a) in enumerate(zip(units.load, units.kw, now.action["vehicles"], strict=True)):
        owed = now.state["owed_kwh"][i]
        waits = a == 1 and 0 < owed <= later * kw + ROUNDING_KWH
        usual = now.s[b] * min(owed, kw)
        charged = (not waits) * usual
        stranded = (later == 0) * (owed - charged)
        now.P[b] += charged
        arrives = (now.t + 1) % 24 == arrive
        now.next["owed_kwh"][i] = (
            VALUE["vehicles.hours"] * kw if arrives else owed - charged - stranded
        )
        now.info["put_off_kwh"] += waits * usual
        now.info["vehicles_kwh"] += charged
        now.info["stranded_kwh"] += stranded
        now.rejected.append(a == 1 and not waits)


def solar(now):
    units, cloud, alpha = now.problem.solar, now.state["cloud"][0], VALUE["solar.persistence"]
    from_noon = (now.t + 0.5 - VALUE["solar.noon_hour"] + 12) % 24 - 12
    sun = np.cos(np.pi * np.clip(from_noon / VALUE["solar.day_hours"], -0.5, 0.5))
    for b, kw, a in zip(units.load, units.kw, now.action["solar"], strict=True):
        given = min(now.s[b] * (1 - a / 2) * (1 - cloud) * sun * kw, export_limit(now, b))
        now.P[b] -= given
        now.info["solar_kwh"] += given
        now.rejected.append(False)
    now.next["cloud"] = alpha * cloud + (1 - alpha) * VALUE["solar.most_cloud"] * now.w["cloud"]


def batteries(now):
    units, eta = now.problem.batteries, np.sqrt(VALUE["batteries.round_trip"])
    for i, (b, kw, a) in enumerate(zip(units.load, units.kw, now.action["batteries"], strict=True)):
        x, capacity = now.state["charge"][i], VALUE["batteries.hours"] * kw
        discharged = (a == 1) * min(kw, eta * x * capacity, export_limit(now, b))
        charged = (a == 2) * now.s[b] * min(kw, (1 - x) * capacity / eta)
        now.P[b] += charged - discharged
        now.next["charge"][i] = x + (eta * charged - discharged / eta) / capacity
        now.info["discharged_kwh"] += discharged
        now.info["charged_kwh"] += charged
        now.rejected.append((a == 1 and x == 0) or (a == 2 and (x == 1 or not now.s[b])))
        now.seen["a battery supplies a load that is cut off"] += discharged > 0 and not now.s[b]
        now.seen["export"] += discharged > 0 > now.P[b]


def generators(now):
    units = now.problem.generators
    for i, (kw, a) in enumerate(zip(units.kw, now.action["generators"], strict=True)):
        y, z = int(now.state["generator_site"][i]), now.state["travel_left"][i]
        runs, sets_out = a == 1 and z == 0 and y != -1, a >= 2 and z == 0 and y != a - 2
        generated = runs * min(kw, plus(now.P[units.load[y]]))
        now.P[units.load[y]] -= generated
        now.next["generator_site"][i] = a - 2 if sets_out else y
        now.next["travel_left"][i] = plus((VALUE["generators.travel_hours"] if sets_out else z) - 1)
        now.info["generated_kwh"] += generated
        now.info["trips"] += sets_out
        now.rejected.append(a > 0 and not (runs or sets_out))


def network(grid, out):
    """Which loads are supplied, and the function from their currents to the branches' loadings."""
    branches, slack, n = grid.branches, grid.sources, len(grid.buses.name)
    live, bus = ~np.isin(grid.feeders.of_branch, np.flatnonzero(out)), sparse.eye_array(n).tocsr()
    drop = sparse.diags_array(1 / branches.tap) @ bus[branches.start] - bus[branches.end]
    current = sparse.diags_array(live / (branches.r + 1j * branches.x)) @ drop
    behind = bus[slack.bus].T @ sparse.diags_array(1 / slack.impedance)
    admittance = (drop.T @ current + behind @ bus[slack.bus]).tocsr()
    island = connected_components(abs(drop[live]).T @ abs(drop[live]))[1]
    lit = np.isin(island, island[slack.bus])

    def loadings(drawn):
        injected = 1000 * behind @ slack.voltage_pu - bus[grid.loads.bus].T @ drawn
        voltage = spsolve(admittance[lit][:, lit].tocsc(), injected[lit])
        return np.abs(current[:, lit] @ voltage) / branches.rating_kva

    return lit[grid.loads.bus], loadings


def temperatures(now, loading):
    oil, ratio = now.state["oil"], VALUE["heat.loss_ratio"]
    live = now.state["feeders_out"][now.grid.feeders.of_branch[now.transformers]] == 0
    rise = live * VALUE["heat.oil_rise_k"] * ((1 + ratio * loading**2) / (1 + ratio)) ** 0.8
    oil = oil + (1 - np.exp(-1 / VALUE["heat.oil_hours"])) * (now.state["ambient"] + rise - oil)
    return oil, oil + VALUE["heat.gradient_k"] * loading**1.6


def over_the_limits_k(now, loading):
    oil, hot_spot = temperatures(now, loading[now.transformers])
    return max(oil.max() - VALUE["heat.oil_limit_c"], hot_spot.max() - VALUE["heat.limit_c"])


def currents_shedding_and_heat(now, shed):
    drawn = now.s * (now.P - 1j * now.Q)
    demanded = now.K = now.loadings(drawn)
    if shed.any():
        assert over_the_limits_k(now, demanded) > -0.01
        now.K = now.loadings(drawn - shed * (1 - 1j * np.tan(now.phi)))
    assert over_the_limits_k(now, now.K) < 0.76
    assert (shed >= 0).all() and (shed <= plus(now.P) + ROUNDING_KWH).all()
    now.next["loading_before_shedding"] = demanded[now.transformers].clip(max=6)
    now.next["loading"] = now.K[now.transformers]
    now.next["oil"], now.next["hot_spot"] = temperatures(now, now.next["loading"])
    now.info["overheated_kwh"] = shed.sum()
    now.info["cost"] = plus(now.K[np.r_[now.transformers, now.cables]] - 1).sum()


def probabilities(now):
    """Of each feeder's failure, and of its repair."""
    total, feeder = now.forecast.sum(1), now.grid.feeders.of_branch
    ageing = np.exp(15000 / 383 - 15000 / (now.next["hot_spot"] + 273))
    worst_cable = np.zeros(len(now.state["feeders_out"]))
    np.maximum.at(worst_cable, feeder[now.cables], now.K[now.cables] - 1)
    hazard = (
        VALUE["hazards.base"] * now.state["susceptibility"] * (total[now.t] / total.max()) ** 2
        + VALUE["hazards.cable"] * worst_cable
        + VALUE["heat.hazard_per_ageing"] * np.bincount(feeder[now.transformers], ageing)
    )
    now.seen["a cable is overloaded"] += worst_cable.any()

    def lasts(n):
        z = np.log((n + 0.5) / VALUE["repair.median_hours"]) / VALUE["repair.spread"]
        return np.where(n == 0, 1, norm.sf(z))

    n = now.state["hours_out"]
    return 1 - np.exp(-hazard), 1 - lasts(n + 1) / lasts(n)


def failures_and_repairs(now, fails, returns):
    out = now.state["feeders_out"] > 0
    next_out = np.where(out, now.w["repair"] >= returns, now.w["failure"] < fails)
    now.next["feeders_out"] = next_out
    now.next["hours_out"] = (out & next_out) * (now.state["hours_out"] + 1)
    now.info["feeders_failed"] = (~out & next_out).sum()
    now.seen["a repair"] += (out & ~next_out).any()


def weather(heat_wave, t):
    offset, swing = np.interp(t, [12, 36, 60], heat_wave), np.cos(2 * np.pi * (t - 15) / 24)
    return {
        "ambient": VALUE["weather.mean_c"] + VALUE["weather.swing_c"] * swing + offset,
        "demand_factor": 1 + VALUE["weather.demand_per_c"] * offset,
    }


def next_hour(now):
    alpha, shock = VALUE["demand.persistence"], norm.ppf(now.w["error"]).clip(-4, 4)
    error = alpha * now.state["error_factors"] + np.sqrt(1 - alpha**2) * shock
    now.next |= weather(now.state["heat_wave"], now.t + 1)
    now.next |= {"error_factors": error.clip(-4, 4), "hour": now.t + 1}


def reward(now):
    info, after = now.info, now.next
    info["cut_off_kwh"] = ~now.s @ (now.P + now.grid.loads.generation_kw)
    info["lost_kwh"] = info["cut_off_kwh"] + info["overheated_kwh"] + info["stranded_kwh"]
    capacity = VALUE["batteries.hours"] * now.problem.batteries.kw
    refill = plus(VALUE["batteries.charge"] - after["charge"]) @ capacity
    owed = after["rebound_due_kwh"].sum() + after["owed_kwh"].sum()
    owed += refill / np.sqrt(VALUE["batteries.round_trip"])
    info["owed_at_end_kwh"] = (now.t == VALUE["hours"] - 1) * owed
    costs = {
        "lost_load_usd": VALUE["dollars.lost_per_kwh"] * info["lost_kwh"],
        "failures_usd": VALUE["dollars.per_failure"] * info["feeders_failed"],
        "payments_usd": VALUE["dollars.payment_per_kwh"] * info["shed_kwh"],
        "vehicles_usd": VALUE["vehicles.usd_per_kwh"] * info["put_off_kwh"],
        "batteries_usd": VALUE["batteries.usd_per_kwh"] * info["discharged_kwh"],
        "fuel_usd": VALUE["generators.usd_per_kwh"] * info["generated_kwh"],
        "travel_usd": VALUE["generators.usd_per_trip"] * info["trips"],
        "owed_at_end_usd": VALUE["dollars.owed_per_kwh"] * info["owed_at_end_kwh"],
    }
    info |= costs
    return -sum(costs.values())


def opened_hour(problem, observation, action, w, is_radial, seen):
    """What the steps read, and the `next` state, `info` and `rejected` entries that they write."""
    grid, state = problem.grid, {key: values.astype(float) for key, values in observation.items()}
    supplied, loadings = network(grid, state["feeders_out"])
    return SimpleNamespace(
        problem=problem,
        grid=grid,
        is_radial=is_radial,
        forecast=problem.demand.forecast_kva[0],
        phi=np.arctan2(grid.loads.kvar, grid.loads.kw),
        transformers=grid.of_kind(TRANSFORMER),
        cables=grid.of_kind(CABLE),
        state=state,
        t=int(state["hour"][0]),
        s=supplied,
        loadings=loadings,
        action={kind: action[entries] for kind, entries in problem.action_slices.items()},
        w=w,
        next={key: values.copy() for key, values in state.items()},
        info=defaultdict(float),
        rejected=[],
        seen=seen,
    )


def assert_agree(documented, actual, hour):
    for key, value in documented.items():
        tolerance = 0.02 if key.endswith(("_kwh", "_usd", "oil", "hot_spot", "cost")) else 3e-4
        difference = np.abs(actual[key] - np.asarray(value, float))
        assert (difference <= tolerance + 1e-5 * np.abs(value)).all(), (key, hour)


def play_an_episode(env, seed, is_radial=False):
    """Under random actions, with each step held against the page. Counts what happened."""
    rng, problem, seen = np.random.default_rng(seed), env.problem, Counter()
    observation = env.reset(seed=seed)[0]
    assert_agree(start(problem, env.draws[0, 0]), observation, "start")
    for t in range(int(VALUE["hours"])):
        action = rng.integers(problem.n_choices)
        action[rng.random(len(action)) < 0.4] = 1  # or a generator would hardly ever run
        now = opened_hour(problem, observation, action, env.draws[t + 1, 0], is_radial, seen)
        for step in (notices, demand, hubs, solar, batteries, generators):
            step(now)
        currents_shedding_and_heat(now, shed_by(env, action, now))
        fails, returns = probabilities(now)
        # Each draw moves up to the page's probability, so that a slightly wrong one would show.
        for name, chance in [("failure", fails), ("repair", returns)]:
            happens = (now.w[name] < chance) | (rng.random(len(chance)) < 0.02)
            now.w[name] = chance * np.where(happens, 1 - MARGIN, 1 + MARGIN)
        failures_and_repairs(now, fails, returns)
        next_hour(now)
        documented_reward = reward(now)

        observation, actual_reward, terminated, _, info = env.step(action)
        assert_agree(now.next, observation, t)
        assert_agree(now.info, info, t)
        assert info["rejected"].tolist() == now.rejected
        assert actual_reward == pytest.approx(documented_reward, rel=1e-5, abs=0.02)
        assert terminated == (t == VALUE["hours"] - 1)
        seen.update(key for key, value in now.info.items() if np.any(value > ROUNDING_KWH))
    assert set(info) == {*now.info, "rejected", "lost_kw", "spilled_kwh"}
    return +seen


def shed_by(env, action, now):
    """What the env sheds at the thermal limits in this hour. It is left as it was."""
    snapshot = env.snapshot()
    lost_kw = env.step(action)[4]["lost_kw"]
    env.restore(snapshot)
    return now.s * lost_kw


def test_the_equations_give_each_step_of_the_town():
    seen = play_an_episode(gymnasium.make("lsoc/EventSmall-v1").unwrapped, seed=0)
    assert {"overheated_kwh", "feeders_failed", "a repair", "a budget runs out"} <= set(seen)
    assert {name for name in seen if name.endswith("_usd")} == set(re.findall(r"\w+_usd", PAGE))


def test_so_they_do_where_ders_share_loads_export_and_are_cut_off(tmp_path):
    loads = RADIAL["loads"].replace("kvar", "kvar,generation_kw").replace(",200\n", ",200,100\n")
    tables = RADIAL | {"loads": loads, "lines": RADIAL["lines"].replace("4000", "1500")}
    for name in tables.keys() - {"ties"}:
        (tmp_path / f"{name}.csv").write_text(tables[name])
    ders = {kind: {"count": 10} for kind in ("vehicles", "solar", "batteries", "generators")}
    env = gymnasium.make("lsoc/EventSmall-v1", grid=tmp_path, curtailable_share=1, **ders)
    seen = play_an_episode(env.unwrapped, seed=0, is_radial=True)
    assert {"export", "a cable is overloaded", "cut_off_kwh", "stranded_kwh"} <= set(seen)
    assert "a battery supplies a load that is cut off" in seen


def test_the_table_of_parameters_holds_the_tasks_settings():
    task = Task.parse(task_settings("Event-v1"), "Event-v1")
    actual = {setting: reduce(getattr, setting.split("."), task) for setting in VALUE}
    # This one's default depends on whether there is a history. The episodes above use the page's.
    assert actual.pop("weather.spread_c") is None
    assert actual.items() <= VALUE.items()
    assert len(VALUE) == len(re.findall(r"\| (?:Assumed|\[\d\]) \|", PAGE)) > 40


def test_the_page_names_every_key_of_the_observation_and_of_info():
    observation, info = gymnasium.make("lsoc/EventSmall-v1").reset(seed=0)
    assert {*observation, *info} <= set(re.findall(r"`(\w+)`", PAGE))


def test_the_worked_example_shows_its_files_as_they_are():
    page = (ROOT / "docs" / "your-event.md").read_text("utf-8")
    shown = dict(re.findall(r"`(examples/\S+\.csv)`.*:\n\n```csv\n([^`]*)```", page))
    files = (ROOT / "examples" / "own_system").rglob("*.csv")
    assert set(shown) == {path.relative_to(ROOT).as_posix() for path in files}
    for name, text in shown.items():
        assert (ROOT / name).read_text("utf-8").startswith(text), name
