import os
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

from lsoc_env import InputError, load_grid, make_problem
from lsoc_env.engine.core import Engine
from lsoc_env.flow.network import network_of
from lsoc_env.grid.folder import write_folder
from lsoc_env.grid.to_pandapower import to_pandapower
from tests.cases import assert_same_grid, plain_reward, radial_net, state_after_random_steps

CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"


@pytest.mark.parametrize("source", ["small", "radial", "ieee342"])
def test_both_exports_round_trip(source, tmp_path, request):
    if source == "ieee342":
        grid = request.getfixturevalue(source)
    else:
        grid = load_grid(radial_net() if source == "radial" else source, seed=3)
    write_folder(grid, tmp_path / "tables")
    pp.to_json(to_pandapower(grid), str(tmp_path / "net.json"))
    assert_same_grid(grid, load_grid(tmp_path / "tables"))
    assert_same_grid(grid, load_grid(tmp_path / "net.json"))


def test_switches_parallel_lines_and_generation_flow_as_in_pandapower():
    net = radial_net()
    pp.create_line(net, 2, 1, 3.0, CABLE, name="east twin")
    net.line.loc[1, "parallel"] = 2
    behind = pp.create_bus(net, 20, "behind a switch")
    pp.create_switch(net, 4, behind, "b")
    pp.create_load(net, behind, 20, name="factory")
    pp.create_switch(net, 2, pp.create_line(net, 2, 4, 1.0, CABLE, name="tie"), "l", closed=False)
    pp.create_sgen(net, 3, 0.9, name="solar")
    pp.create_load(net, 5, 5, name="demolished", in_service=False)
    pp.create_shunt(net, 1, -0.1, name="capacitor")
    grid = load_grid(net)
    assert grid.feeders.name.tolist() == ["F1", "F2"]
    assert all(name in " ".join(grid.notes) for name in ["demolished", "capacitor"])
    assert grid.ties.name.tolist() == ["tie"]
    pp.rundcpp(net)
    flows = network_of(grid).branch_flows(
        np.zeros(2, bool), grid.loads.kw - grid.loads.generation_kw
    )
    assert flows == pytest.approx(1000 * np.r_[net.res_line.p_from_mw[:3], net.res_trafo.p_hv_mw])

    problem = make_problem(grid=grid, failures={"out": []})
    start = state_after_random_steps(problem, 0, None)
    for out in ([False, False], [True, False], [False, True]):
        state = start._replace(hour=start.hour + 6, out=np.array([out]))
        totals = Engine(problem, tabulated=True).totals(state, np.zeros((1, 1)))[0]
        expected = plain_reward(problem, np.array(out), problem.demand.forecast_kva[0, 6])
        assert totals[0, :3] == pytest.approx(expected) and expected[1] > 0


def shifted_loop(net):
    pp.create_line(net, 3, 5, 0.1, "NAYY 4x150 SE", name="street")
    net.trafo.loc[2, "shift_degree"] = 0


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda net: pp.create_ward(net, 1, 1, 0, 0, 0, name="rest"), "ward.*rest"),
        (lambda net: pp.create_line(net, 2, 4, 1, CABLE, name="ring"), "radial.*ring"),
        (shifted_loop, "phase shifts.*street"),
        (lambda net: net.trafo.replace({"sn_mva": {0.4: -1}}, inplace=True), "east trafo.*sn_mva"),
        (lambda net: net.load.replace({"p_mw": {0.3: np.nan}}, inplace=True), "east.*nan"),
        (lambda net: net.ext_grid.drop(0, inplace=True), "external grid"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(damage, message):
    net = radial_net()
    damage(net)
    with pytest.raises(InputError, match=message):
        load_grid(net)


@pytest.mark.parametrize(
    ("table", "old", "new", "message"),
    [
        ("transformers", ",400.0,", ",-400,", r"transformers.csv, row 3: rating_kva is -400"),
        ("loads", ",300.0,", ",NaN,", r"loads.csv, row 2: kw is NaN"),
        (
            "loads",
            "east lv",
            "eats lv",
            r"row 2: bus: unknown bus 'eats lv'; did you mean 'east lv'",
        ),
        ("lines", "r_ohm", "r_omh", r"unknown column 'r_omh'"),
        ("about", "\n2,", "\n3,", r"format_version 3.*upgrade"),
        ("about", "\n2,F", "\n2,G", r"unknown feeder 'G"),
        ("lines", "F1,yes", "F1,no", r"east mv, east lv has no path to a source"),
    ],
)
def test_a_fault_in_a_table_is_named(table, old, new, message, tmp_path):
    write_folder(load_grid(radial_net()), tmp_path)
    path = tmp_path / f"{table}.csv"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        load_grid(tmp_path)


def test_users_override_feeders_and_ratings_in_the_tables(tmp_path):
    write_folder(load_grid(radial_net()), tmp_path)
    (tmp_path / "about.csv").unlink()
    for name, old, new in [("lines", "F2", "F1"), ("transformers", ",400.0,", ",630,")]:
        path = tmp_path / f"{name}.csv"
        path.write_text(path.read_text().replace(old, new))
    grid = load_grid(tmp_path)
    assert grid.feeders.name.tolist() == ["F1"]
    assert grid.branches.rating_kva[-2:].tolist() == [630, 630]


def test_a_grid_without_places_or_contracts_gets_them_and_says_so():
    grid = load_grid(pandapower.networks.create_kerber_dorfnetz(), seed=1)
    assert np.isfinite(grid.buses.xy).all() and len(np.unique(grid.buses.xy, axis=0)) > 20
    assert grid.loads.name[grid.loads.curtailable][0] in "".join(grid.notes)
    assert "A, B and C" in grid.notes[-1]


DSS = """
new circuit.town basekv=13.8 bus1=bar
new line.one bus1=bar bus2=a length=1
new line.two bus1=bar bus2=b length=1
new line.tie bus1=a bus2=b length=1
new load.shop bus1=a kv=13.8 kw=500
new load.mill bus1=b kv=13.8 kw=700
new load.gone bus1=b kv=13.8 kw=900 enabled=no
new generator.sun bus1=a kv=13.8 kw=200
{extra}
set voltagebases=[13.8]
calcv
open line.tie 1
"""


def test_opendss_elements_are_handled_or_refused(tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "town.dss").write_text("compile sub/inner.dss")
    inner, before = tmp_path / "sub" / "inner.dss", Path.cwd()
    inner.write_text(DSS.format(extra=""))
    grid = load_grid(os.path.relpath(tmp_path / "town.dss"))
    assert Path.cwd() == before
    assert grid.loads.generation_kw == pytest.approx([200, 0], abs=1)
    assert "gone" in " ".join(grid.notes) and grid.ties.name.tolist() == ["tie"]
    for extra, message in [
        ("new isource.cell bus1=a", "Isource.cell"),
        ("nonsense", "OpenDSS"),
    ]:
        inner.write_text(DSS.format(extra=extra))
        with pytest.raises(InputError, match=f"town.dss.*{message}"):
            load_grid(tmp_path / "town.dss")
