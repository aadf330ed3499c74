"""The seeded synthetic city: a street mesh at 120/208 V under radial 27 kV feeders."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from lsoc_env.base.arrays import Array
from lsoc_env.grid.assemble import assemble
from lsoc_env.grid.defaults import complete
from lsoc_env.grid.graph import walk
from lsoc_env.grid.model import BASE_KVA, Branches, Buses, Grid, Loads, Sources

PRIMARY_KV, MESH_KV, SPOT_KV = 27.0, 0.208, 0.48
BLOCK_KM = 0.08
CABLE_OHM_PER_KM = 0.12 + 0.11j
TRANSFORMER_IMPEDANCE = 0.006 + 0.05j  # per unit on its own rating
CABLE_SIZES_KVA = 2000 * 1.25 ** np.arange(16)


@dataclass(frozen=True)
class City:
    """The generator's settings. The counts are the paper's; docs/results.md tells the fit."""

    feeders: int = 24
    cable_sections: int = 3562
    mesh_nodes: int = 3681
    mesh_links: int = 4878
    mesh_loads: int = 640  # each with a transformer of its own
    spot_networks: tuple[int, int, int] = (20, 19, 9)  # how many have 1, 2 and 3 transformers
    curtailable: int = 100
    # Fitted:
    mesh_transformer_kva: float = 500.0
    spot_transformer_kva: float = 750.0
    loading: float = 0.625  # on the mesh, mean nominal load over the rating of its transformer
    loading_spread: float = 0.23  # σ of its logarithm
    spot_loading: float = 0.94  # the same mean on the spot networks
    power_factor: float = 0.975
    mesh_reactance: float = 0.012  # per unit, of one link
    interleaving: float = 0.33  # how far feeders reach into each other, in feeder spacings
    cable_margin: float = 1.78  # a cable's rating over the rating of the transformers below it

    def times(self, factor: int) -> "City":
        """The same city with `factor` times as much of everything."""
        counts = "feeders cable_sections mesh_nodes mesh_links mesh_loads curtailable"
        changes = {name: factor * getattr(self, name) for name in counts.split()}
        return replace(self, **changes, spot_networks=tuple(factor * np.array(self.spot_networks)))  # type: ignore[arg-type]


CITIES = {
    "paper": City(),
    "small": City(
        feeders=6,
        cable_sections=130,
        mesh_nodes=196,
        mesh_links=270,
        mesh_loads=36,
        spot_networks=(1, 1, 0),
        curtailable=8,
    ),
    # For Event: feeders that are widely interleaved, and no chronic overload.
    "event-city": City(curtailable=200, interleaving=1.0, spot_loading=0.45),
    "event-town": City(
        feeders=8,
        cable_sections=230,
        mesh_nodes=361,
        mesh_links=490,
        mesh_loads=64,
        spot_networks=(1, 2, 1),
        curtailable=20,
        interleaving=1.0,
        spot_loading=0.45,
    ),
}


class _GridBuilder:
    """Buses and branches as they are added."""

    def __init__(self) -> None:
        self.buses: list[tuple[str, float, Array]] = []
        self.branches: list[tuple[str, int, int, float, float, float, float]] = []

    def bus(self, prefix: str, kv: float, xy: Array) -> int:
        self.buses.append((f"{prefix}{len(self.buses) + 1}", kv, xy))
        return len(self.buses) - 1

    def branch(self, name: str, start: int, end: int, impedance: complex, kva: float) -> None:
        self.branches.append((name, start, end, impedance.real, impedance.imag, 1.0, kva))


def build_city(city: City, seed: int) -> Grid:
    streets, siting, demand, routing = np.random.default_rng([seed, 0]).spawn(4)
    builder = _GridBuilder()
    width = int(np.ceil(np.sqrt(city.mesh_nodes)))
    node = np.arange(city.mesh_nodes)
    corners = np.c_[node % width, node // width] * BLOCK_KM
    for xy in corners:
        builder.bus("M", MESH_KV, xy)

    # A site is a load with its transformers: one on the mesh, one to three on a spot network.
    size = np.r_[np.ones(city.mesh_loads, int), np.repeat([1, 2, 3], city.spot_networks)]
    on_mesh = np.arange(len(size)) < city.mesh_loads
    place = siting.choice(city.mesh_nodes, len(size), replace=False)
    site_bus = [
        int(at) if meshed else builder.bus("N", SPOT_KV, corners[at] + BLOCK_KM / 2)
        for at, meshed in zip(place, on_mesh, strict=True)
    ]
    rating = np.where(on_mesh, city.mesh_transformer_kva, city.spot_transformer_kva)
    site = np.repeat(np.arange(len(size)), size)
    feeder = _assign_feeders(city, corners[place], size, siting)

    heads, substations, taps = _lay_feeders(
        builder, city, corners[place[site]], rating[site], feeder, routing
    )
    for number, (start, end) in enumerate(_street_links(city, width, streets), 1):
        impedance = city.mesh_reactance * (0.5 + 1j) * streets.uniform(0.7, 1.3)
        builder.branch(f"S{number}", start, end, impedance, 800.0)
    for number, (tap, at) in enumerate(zip(taps, site, strict=True), 1):
        impedance = TRANSFORMER_IMPEDANCE * BASE_KVA / rating[at]
        builder.branch(f"T{number}", tap, site_bus[at], impedance, rating[at])

    spread = np.where(on_mesh, city.loading_spread, 0.15)
    share = np.exp(spread * demand.standard_normal(len(size)).clip(-2.5, 2.5))
    share[on_mesh] /= share[on_mesh].mean()
    kva = share * size * rating * np.where(on_mesh, city.loading, city.spot_loading)
    # One curtailable load from each band of sizes keeps their share of demand alike in all seeds.
    cuts = np.arange(1, city.curtailable) * city.mesh_loads // city.curtailable
    bands = np.split(_by_size(kva[on_mesh], seed), cuts)
    curtailable = [demand.choice(band) for band in bands]
    loads = Loads(
        name=np.array([f"L{number + 1}" for number in range(len(size))]),
        bus=np.array(site_bus),
        kw=kva * city.power_factor,
        kvar=kva * np.sqrt(1 - city.power_factor**2),
        generation_kw=np.zeros(len(size)),
        curtailable=np.isin(np.arange(len(size)), curtailable),
    )
    buses = Buses(*map(np.array, zip(*builder.buses, strict=True)))
    branches = Branches(*map(np.array, zip(*builder.branches, strict=True)))
    sources = Sources(np.array(substations), np.full(city.feeders, 1.03))
    grid = assemble(buses, branches, loads, sources, heads, {})
    return replace(complete(grid, seed), notes=())


def _by_size(kva: Array, seed: int) -> Array:
    """The loads from the smallest to the largest, in one order on every processor.

    Clipping makes a few of the smallest and of the largest equal. Those go by their numbers, unless
    `equal_loads.csv` has an order for them. It defines the cities of `CITY_SEEDS`, and so is fixed.
    """
    rank, start = np.arange(len(kva)), f"{len(kva)},{seed},"
    for row in Path(__file__).with_name("equal_loads.csv").read_text().splitlines():
        if row.startswith(start):
            loads = [int(load) for load in row.removeprefix(start).split()]
            rank[loads] = np.arange(len(loads))
    return np.lexsort((rank, kva))


def _street_links(city: City, width: int, rng: np.random.Generator) -> list[list[int]]:
    """A random spanning tree of the street lattice, and further streets up to the count."""
    node = np.arange(city.mesh_nodes)
    pairs = np.r_[np.c_[node, node + 1][node % width < width - 1], np.c_[node, node + width]]
    pairs = pairs[pairs[:, 1] < city.mesh_nodes]
    rank = rng.permutation(len(pairs)) + 1.0
    graph = sparse.csr_array((rank, pairs.T.astype(np.int32)), shape=(city.mesh_nodes,) * 2)
    in_tree = np.isin(rank, minimum_spanning_tree(graph).data)
    chosen = np.argsort(np.where(in_tree, -1, rng.random(len(pairs))), kind="stable")
    return list(pairs[np.sort(chosen[: city.mesh_links])].tolist())


def _assign_feeders(city: City, xy: Array, size: Array, rng: np.random.Generator) -> Array:
    """A feeder for each transformer: near its centre, and different ones within a site."""
    columns = int(np.ceil(np.sqrt(city.feeders)))
    rows = np.array_split(np.arange(city.feeders), round(city.feeders / columns))
    centres = np.array(
        [
            ((column + 0.5) / len(row), (number + 0.5) / len(rows))
            for number, row in enumerate(rows)
            for column in range(len(row))
        ]
    )
    reach = city.interleaving / np.sqrt(city.feeders)
    affinity = -cdist(xy / xy.max(0), centres, "sqeuclidean") / (2 * reach**2)
    affinity += rng.gumbel(size=affinity.shape)
    for _ in range(200):  # make crowded feeders dearer until all are about the same size
        counts = np.bincount(affinity.argmax(1), size, city.feeders)
        affinity -= 0.5 * np.log((counts + 1) / (counts.mean() + 1))
    ranked = np.argsort(-affinity, axis=1, kind="stable")
    return np.concatenate([best[:count] for best, count in zip(ranked, size, strict=True)])


def _lay_feeders(
    builder: _GridBuilder,
    city: City,
    xy: Array,
    rating: Array,
    feeder: Array,
    rng: np.random.Generator,
) -> tuple[dict[int, str], list[int], Array]:
    """Join each feeder's transformers to its substation by the shortest tree.

    Returns the feeders' first branches, the substation buses, and each transformer's bus.
    """
    heads, substations, taps = {}, [], np.zeros(len(xy), int)
    # Each transformer takes one section for its tap; the rest form the runs between manholes.
    spare = city.cable_sections - 2 * len(xy)
    sections = 1 + rng.multinomial(spare, np.full(len(xy), 1 / len(xy)))

    def run(start: int, to: Array, count: int, below_kva: float) -> int:
        origin = builder.buses[start][2]
        length_km = max(np.abs(to - origin).sum() / count, 0.01)
        for step in range(1, count + 1):
            end = builder.bus("P", PRIMARY_KV, origin + (to - origin) * step / count)
            wanted = below_kva * city.cable_margin * rng.lognormal(0, 0.1)
            size = CABLE_SIZES_KVA[np.searchsorted(CABLE_SIZES_KVA[:-1], wanted)]
            impedance = CABLE_OHM_PER_KM * length_km / PRIMARY_KV**2
            builder.branch(f"C{len(builder.branches) + 1}", start, end, impedance, round(size, -1))
            start = end
        return start

    for number in range(city.feeders):
        members = np.flatnonzero(feeder == number)
        station = xy[members].mean(0) + rng.normal(0, 2 * BLOCK_KM, 2)
        substations.append(builder.bus("SUB", PRIMARY_KV, station))
        # The jitter settles ties between equal street distances the same way everywhere.
        distance = cdist(xy[members], xy[members], "cityblock")
        distance += 1e-3 * rng.random(distance.shape)
        tree = minimum_spanning_tree(np.triu(distance, 1)).tocoo()
        first = np.abs(xy[members] - station).sum(1).argmin()
        order, previous = walk(len(members), tree.row, tree.col, np.array([first]))
        below_kva = rating[members].copy()
        for stop in order[:0:-1]:
            below_kva[previous[stop]] += below_kva[stop]
        heads[len(builder.branches)] = f"F{number + 1}"
        manhole = {-1: substations[-1]}
        for stop in order:
            at = members[stop]
            manhole[stop] = run(manhole[previous[stop]], xy[at], sections[at], below_kva[stop])
            taps[at] = run(manhole[stop], xy[at], 1, rating[at])
    return heads, substations, taps
