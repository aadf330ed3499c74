"""A transformer that is fed from its low-voltage side belongs to the feeder that feeds it."""

import numpy as np
import pytest

from lsoc_env import load_grid
from lsoc_env.flow.network import network_of
from lsoc_env.grid.assemble import assemble
from lsoc_env.grid.model import SUPPLY, Branches, Buses, Loads, Sources
from tests.cases import ROOT, rows_of


@pytest.mark.parametrize("name", ["pgm_step_up.json", "pgm_step_up_three_winding.json"])
def test_a_step_up_leaves_both_feeders(name, lsoc):
    assert "Grid(2 feeders" in lsoc("flow", ROOT / "tests/inputs/grids" / name, "--out", "f.csv")
    kw = {row["name"]: float(row["flow_kw"]) for row in rows_of("f.csv")}
    assert (kw["line 11"], kw["line 12"]) == pytest.approx((1204, 601), rel=0.005)


def tree(kv, above, kw):
    """Bus n + 1 hangs on `above[n]`, and takes `kw[n]`. The source is at bus 0."""
    kv, above, below = np.array(kv, float), np.array(above), np.arange(1, len(kv))
    names, ones = np.arange(len(kv)).astype(str), np.ones(len(below))
    ends = np.where(kv[below] > kv[above], [below, above], [above, below])
    branches = Branches(names[1:], *ends, 0.01 * ones, 0.02 * ones, ones, 1000 * ones)
    loaded = np.flatnonzero(kw)
    loads = Loads.of(names[1:][loaded], below[loaded], np.array(kw)[loaded] + 0j, ones[loaded] > 0)
    buses, source = Buses(names, kv, np.full((len(kv), 2), np.nan)), Sources(above[:1], ones[:1])
    return load_grid(assemble(buses, branches, loads, source, {}, {}))


@pytest.mark.parametrize("seed", range(20))
def test_a_feeder_takes_all_behind_it_whatever_the_voltages(seed):
    rng = np.random.default_rng(seed)
    kv, above, feeder = [11, 11, 11], [0, 0], [0, 1]
    for bus in range(3, 12):
        above.append(int(rng.integers(1, bus)))
        feeder.append(feeder[above[-1] - 1])
        kv.append(rng.choice([0.4, 11, 22, 66]))
    kw = rng.uniform(10, 100, len(above))
    grid = tree(kv, above, kw)
    assert len(grid.feeders.name) == 2 and SUPPLY not in grid.feeders.kind
    network, out = network_of(grid), np.array([True, False])
    assert network.served(out).tolist() == [at == 1 for at in feeder]
    assert network.branch_flows(out, kw)[:2] == pytest.approx([0, kw @ feeder])


@pytest.mark.parametrize("local_kw", [0, 50])
def test_the_levels_behind_a_power_stations_step_up_keep_their_parts(local_kw):
    grid = tree([11, 110, 110, 20, 20, 20, 11], [0, 1, 2, 3, 3, 0], [0, 0, 0, 90, 90, local_kw])
    assert grid.feeders.kind[:3].tolist() == [SUPPLY] * 3
    assert grid.feeders.of_branch[3:5].tolist() == [0, 1]
