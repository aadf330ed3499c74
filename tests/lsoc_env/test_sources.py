"""Event on users' input: tables of sources, a grid's own devices, histories and temperatures."""

from pathlib import Path

import numpy as np
import pytest

from experiments.commands.history import write_series
from lsoc_env import InputError, load_grid, make_problem
from lsoc_env.demand.synthetic import synthetic_history
from lsoc_env.env import LoadCurtailmentEnv
from lsoc_env.grid.to_pandapower import to_pandapower
from tests.cases import rows_of, series

HEADER = "name,kind,load,kw,kwh,charge,arrive_hour,depart_hour\n"
TABLE = HEADER + (
    "Mall,Battery,L2,250,600,50%,,\n,battery,L3,100,,,,\nDepot,vehicles,L4,80,240,,9,17\n"
    ",solar,L5,60,,,,\nG1,generator,,500,,,,\nG2,generator,L9,400,,,,\n,site,L7,,,,,\n"
)


def test_a_table_gives_exactly_its_sources(tmp_path, caplog):
    (path := tmp_path / "sources.csv").write_text(TABLE)
    for task in ("EventSmall", "Small"):
        env = LoadCurtailmentEnv(task, sources=path)
        problem, seen = env.problem, env.reset(seed=0)[0]
        assert problem.batteries.name.tolist() == ["Mall", "battery 2"]
        assert (problem.batteries.kwh.tolist(), seen["charge"].tolist()) == ([600, 400], [0.5, 1])
        assert (problem.vehicles.stay[0], problem.solar.load.tolist()) == (8, [4])
        assert problem.generators.load.tolist() == [6, 8]
        assert seen["generator_site"].tolist() == [-1, 1]
        assert env.action_space.nvec[-6:].tolist() == [2, 3, 3, 3, 4, 4]
    assert make_problem("EventSmall", sources=path, solar=False).solar is None
    assert "'solar' is left out" in caplog.text


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (",batery,L2,1,,,,", "row 3: unknown kind 'batery'; did you mean 'battery'"),
        (",battery,L999,1,,,,", "row 3: load: unknown load 'L999'"),
        (",battery,,1,,,,", "row 3: load is empty"),
        (",battery,L2,,,,,", "row 3: kw is empty"),
        (",battery,L2,-5,,,,", "row 3: kw is -5"),
        (",battery,L2,5,,50,,", "row 3: charge is 50"),
        (",solar,L2,5,20,,,", "row 3: kwh does not apply"),
        (",vehicles,L2,10,90,,9,17", "row 3: its kwh cannot be charged"),
        (",vehicles,L2,10,,,9.5,17", "row 3: arrive_hour is 9.5"),
        ("a,solar,L2,5,,,,", "row 3: another source is named 'a'"),
        (",site,L2,,,,,", "no generator"),
    ],
)
def test_a_bad_row_is_named_with_its_cause(row, message, tmp_path):
    (path := tmp_path / "sources.csv").write_text(f"{HEADER}a,solar,L1,5,,,,\n{row}\n")
    with pytest.raises(InputError, match=rf"sources\.csv.*{message}"):
        make_problem("EventSmall", sources=path)


@pytest.mark.extras
def test_a_grids_own_storage_and_pv_become_sources_and_count_once(lsoc):
    import pandapower as pp

    net = to_pandapower(load_grid("event-town"))
    pp.create_storage(net, net.load.bus[3], 0.05, 0.8, sn_mva=0.2, soc_percent=25, name="store")
    pp.create_sgen(net, net.load.bus[5], 0.07, sn_mva=0.1, type="PV", name="roof")
    pp.create_sgen(net, net.load.bus[6], 0.03, type="CHP")
    pp.to_json(net, "net.json")
    lsoc("grid", "export", "net.json", "tables")
    lsoc("grid", "export", "tables", "again.json")
    plain = load_grid("event-town").loads.kw
    for grid in (net, "net.json", "net.json", "tables", "again.json"):
        problem = make_problem("EventSmall", grid=grid)
        batteries, loads = problem.batteries, problem.grid.loads
        found = (
            batteries.load,
            batteries.kw,
            batteries.kwh,
            batteries.first_charge,
            problem.solar.kw,
        )
        assert np.concatenate(found) == pytest.approx([3, 200, 800, 0.25, 100])
        assert loads.kw == pytest.approx(plain) and loads.generation_kw.sum() == pytest.approx(30)
        assert len(problem.vehicles) == 2  # by seed
        loads = make_problem("Small", grid=grid).grid.loads
        assert (loads.kw[3] - plain[3], loads.generation_kw.sum()) == pytest.approx((50, 100))
    lsoc("grid", "export", "small", "tables")
    assert load_grid("tables").devices is None


def test_sources_by_seed_are_in_proportion_to_the_grid():
    for task, counts in [("Event", [24, 40, 30, 12]), ("EventSmall", [2, 4, 3, 1])]:
        problem = make_problem(task)
        assert list(map(len, problem.resources)) == counts
        peak_kw = 0.975 * problem.demand.forecast_kva.max(1).sum()
        assert problem.batteries.kw.sum() / peak_kw == pytest.approx(0.026, rel=0.05)
    other = make_problem("EventSmall", batteries=False)
    assert (other.solar.load == problem.solar.load).all()


@pytest.mark.extras
def test_event_makes_as_many_of_a_users_loads_curtailable_as_of_its_own():
    net = to_pandapower(load_grid("event-town"))
    net.load["curtailable"] = False
    assert [len(make_problem(task, grid=net).contracts) for task in ("Small", "Event")] == [10, 20]


def test_a_history_gives_its_heaviest_spells_as_they_came():
    kw = np.ones((20, 24))
    kw[3:6], kw[10:13], kw[11, 15] = 2, 3, 4
    settings = {"history": series(kw.ravel()), "demand": {"days": 2, "scale": 1}}
    problem = make_problem("EventSmall", **settings)
    assert problem.demand.start.astype(str).tolist() == ["2010-06-04T00:00", "2010-06-11T00:00"]
    shape = problem.demand.forecast_kva[..., 0] / problem.grid.loads.kva[0]
    assert shape == pytest.approx(np.array([kw[3:6].ravel(), kw[10:13].ravel()]) / 4)
    assert problem.weather.spread_c == 0
    with pytest.raises(InputError, match="needs 72 hours"):
        make_problem("EventSmall", history=series(np.ones(60)))


def test_temperatures_are_read_in_their_unit_or_refused(tmp_path):
    history, path = series(np.arange(96) + 1.0), tmp_path / "air.csv"
    celsius = np.arange(96) / 4 - 2

    def read(header, values, rows=96, **settings):
        lines = [f"{time},{value}" for time, value in zip(history.time, values, strict=True)]
        path.write_text("\n".join([f"time,{header}", *lines[:rows]]), "utf-8")
        problem = make_problem("EventSmall", history=history, temperature=path, **settings)
        return problem.weather.usual_c[0, :72]

    fahrenheit = 32 + 1.8 * celsius
    for header, values in [
        ("Temperature (°C)", celsius),
        ("temp_degF", fahrenheit),
        ("Air [F]", fahrenheit),
        ("Humidity,Temp Celsius", [f"70,{value}" for value in celsius]),
    ]:
        assert read(header, values) == pytest.approx(celsius[24:])
    assert read("temp", fahrenheit, temperature_unit="F") == pytest.approx(celsius[24:])
    for arguments, message in [
        (("temp", fahrenheit), "--temperature-unit"),
        (("temp °C", fahrenheit), "no air temperature"),
        (("temp °C", celsius, 80), "needs 2010-06-04T08:00"),
        (("a,b", [f"1,{value}" for value in celsius]), "one column of temperatures"),
    ]:
        with pytest.raises(InputError, match=rf"air\.csv.*{message}"):
            read(*arguments)


@pytest.mark.extras
def test_the_command_line_takes_them_all(lsoc):
    history = synthetic_history()
    write_series(Path("load.csv"), history)
    Path("air.csv").write_text("time,air\n" + "".join(f"{time},86\n" for time in history.time))
    Path("sources.csv").write_text(TABLE)
    files = "--history", "load.csv", "--sources", "sources.csv", "--temperature", "air.csv"
    common = "evaluate", "rule", "none", "rh", "--env", "EventSmall", "--episodes", 2, "--jobs", 1
    assert "--temperature-unit" in lsoc(*common, *files, code=2)
    assert "demand is scaled by" in lsoc(*common, *files, "--temperature-unit", "F")
    rows = rows_of("results/evaluation/episodes.csv")
    assert {row["rejected"] for row in rows} == {"0.0"} and "lost_kwh" in rows[0]
    lsoc(
        "run",
        "exp1",
        "--grid",
        "small",
        "--scale",
        "auto",
        "--quick",
        "--policies",
        "rule",
        "--jobs",
        1,
    )
    lsoc("plan", "--grid", "small", "--scale", "auto", "--hours", 4, "--policy", "rh")


@pytest.mark.extras
def test_a_source_with_no_demand_to_serve_is_named():
    import pandapower as pp

    net = to_pandapower(load_grid("event-town"))
    bare = min(set(net.bus.index) - set(net.load.bus))
    pp.create_sgen(net, bare, 0.07, type="PV", name="farm")
    assert "give nothing: farm" in " ".join(make_problem("EventSmall", grid=net).notes)
