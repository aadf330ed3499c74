"""Whatever a pandapower network or an OpenDSS script sets is modelled, or named."""

import copy
import random

import numpy as np
import pandapower as pp
import pytest

from lsoc_env import InputError, load_grid
from lsoc_env.grid.load import _shipped
from tests.cases import ROOT, radial_net

SCRIPT = (ROOT / "tests" / "inputs" / "grids" / "no_ampacity.dss").read_text()


def unread(grid):
    return " ".join(note for note in grid.notes if note.startswith("warning: set but not read"))


def with_lines(tmp_path, text):
    (tmp_path / "grid.dss").write_text(f"{SCRIPT}\n{text}\n")
    return load_grid(tmp_path / "grid.dss")


def test_opendss_default_ampacity_is_named(tmp_path):
    notes = with_lines(tmp_path, "edit line.c1 normamps=600").notes
    assert "rated 400 A, OpenDSS's default without normamps: c2" in notes


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("new gicline.storm bus1=m1 bus2=m2 r=1", "gicline (storm)"),
        ("edit transformer.t1 normhkva=9000", "normhkva of transformer (t1)"),
        ("edit vsource.source bus2=m2", "bus2 of vsource (source)"),
    ],
)
def test_what_a_script_sets_unread_is_named(text, named, tmp_path):
    assert named in unread(with_lines(tmp_path, text))
    assert not unread(with_lines(tmp_path, "new gicline.off bus1=m1 bus2=m2 r=1 enabled=no"))


def test_a_resistor_to_ground_is_a_load(tmp_path):
    grid = with_lines(tmp_path, f"new reactor.heater bus1=m1 r={13.8**2} x=0")
    assert grid.loads.kw.tolist() == pytest.approx([12000, 1000], rel=0.02)


@pytest.mark.parametrize(
    "name",
    ["ieee342/SecPar.dss", "opendss/13Bus/IEEE13Nodeckt.dss", "opendss/ckt5/Master_ckt5.dss"],
)
def test_a_published_circuit_raises_no_alarm(name, data):
    assert not unread(load_grid(data / name))


def test_pandapowers_controllers_and_shunts_are_named():
    net = radial_net()
    assert not unread(load_grid(net))
    pp.create_gen(net, 2, 0.1, vm_pu=1.02, name="chp")
    pp.create_shunt(net, 3, q_mvar=0, p_mw=0.2, name="heater")
    pp.control.DiscreteTapControl(net, 0, 0.99, 1.01)
    net.line["unforeseen"] = [0, 3]
    found = unread(load_grid(net))
    for text in ["vm_pu of gen (chp)", "p_mw of shunt (heater)", "controller", "line (west cable)"]:
        assert text in found


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda net: net.bus.pop("in_service"), "absent.*in_service"),
        (lambda net: net.update(sn_mva="one"), "not of numbers"),
        (lambda net: net.update(bus=net.bus.rename(index={1: 0})), "indices repeat"),
    ],
)
def test_a_spoilt_table_of_pandapowers_is_refused(spoil, cause, tmp_path):
    spoil(net := radial_net())
    pp.to_json(net, str(tmp_path / "net.json"))
    with pytest.raises(InputError, match=cause):
        load_grid(tmp_path / "net.json")


def test_a_switch_between_voltage_levels_is_named():
    pp.create_switch(net := radial_net(), 2, pp.create_bus(net, 0.4), "b")
    assert any("two voltage levels: east mv" in note for note in load_grid(net).notes)


@pytest.mark.parametrize("kind", ["line", "trafo", "load", "sgen", "gen", "shunt"])
def test_whatever_moves_pandapowers_solution_changes_the_grid_or_is_named(kind):
    def voltages(net):
        pp.runpp(net := copy.deepcopy(net), numba=False)
        return net.res_bus.vm_pu.to_numpy()

    rng, plain = np.random.default_rng(0), radial_net()
    pp.create_sgen(plain, 3, 0.05)
    pp.create_gen(plain, 5, 0.05, in_service=kind == "gen")
    pp.create_shunt(plain, 3, 0.02, in_service=kind == "shunt")
    before, solved = load_grid(plain), voltages(plain)
    for key in plain[kind].select_dtypes(float):
        net, at = copy.deepcopy(plain), rng.choice(plain[kind].index)
        net[kind].loc[at, key] = (net[kind].loc[at, key] or 0.01) * rng.uniform(1.01, 1.03)
        if np.abs(voltages(net) - solved).max() > 1e-9:
            try:
                grid = load_grid(net)
            except InputError:
                continue
            notes = " ".join(grid.notes)
            is_left_out = kind == "shunt" and "left out: shunt 0" in notes
            assert grid.key != before.key or f"{key} of {kind}" in notes or is_left_out, key


def test_a_network_that_pandapower_draws_at_random_is_always_the_same():
    state = random.getstate()
    one = _shipped("kerber_dorfnetz").line.std_type.tolist()
    assert random.getstate() == state
    random.random()
    assert _shipped("kerber_dorfnetz").line.std_type.tolist() == one
