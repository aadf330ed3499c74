"""From buses with phases to the nodes and branches of a single-line model."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.grid.graph import components
from lsoc_env.grid.opendss.elements import Elements, Link, Terminal


class Nodes:
    """A bus is one node, unless its phases lead apart and nothing joins them again.

    Then each is a node of its own, and a bank's transformers carry their own phases' loads.
    """

    def __init__(self, elements: Elements, bus_order: list[str]) -> None:
        terminals = [end for link in elements.links for end in (link.start, link.end)]
        terminals += [unit.at for unit in elements.units]
        terminals += [source.at for source in elements.sources]
        place = {bus: at for at, bus in enumerate(bus_order)}
        points = dict.fromkeys((t.bus, phase) for t in terminals for phase in t.phases)
        ordered = sorted(points, key=lambda point: (place.get(point[0], len(place)), point))
        self._point = {point: at for at, point in enumerate(ordered)}
        buses = np.array([bus for bus, _ in ordered])
        pairs = [(self._first(t), self._point[t.bus, p]) for t in terminals for p in t.phases]
        self._node = components(len(ordered), *np.transpose(pairs))

        closed = [(self[link.start], self[link.end]) for link in elements.links if link.is_closed]
        edges = np.reshape(closed, (-1, 2)).astype(int)
        looped = _on_loops(self._node.max() + 1, edges)[self._node]
        leaders: dict[str, int] = {}
        pairs += [(leaders.setdefault(buses[at], at), at) for at in np.flatnonzero(looped).tolist()]
        self._node = components(len(ordered), *np.transpose(pairs))

        self.bus = buses[np.unique(self._node, return_index=True)[1]]
        phases: dict[int, list[str]] = defaultdict(list)
        for (_, phase), node in zip(ordered, self._node.tolist(), strict=True):
            phases[node].append(str(phase))
        _, same, counts = np.unique(self.bus, return_inverse=True, return_counts=True)
        with_phases = [".".join([bus, *phases[node]]) for node, bus in enumerate(self.bus)]
        self.name = np.array(np.where(counts[same] > 1, with_phases, self.bus).tolist())

    def _first(self, terminal: Terminal) -> int:
        return self._point[terminal.bus, terminal.phases[0]]

    def __getitem__(self, terminal: Terminal) -> int:
        return int(self._node[self._first(terminal)])


def _on_loops(n_nodes: int, edges: Array) -> Array:
    """A mask: what is left when the ends of all lines have been cut back."""
    edges = np.unique(np.sort(edges, axis=1), axis=0)
    while True:
        inner = np.bincount(edges.ravel(), minlength=n_nodes) > 1
        if (kept := inner[edges].all(1)).all():
            return np.asarray(inner)
        edges = edges[kept]


def with_banks(links: list[Link], nodes: Nodes) -> list[Link]:
    """Elements between two nodes on different phases become one. True parallels stay apart."""
    between: dict[object, list[Link]] = defaultdict(list)
    for link in links:
        between[frozenset((nodes[link.start], nodes[link.end])), link.is_closed].append(link)
    banks: dict[int, Link | None] = {}
    for group in between.values():
        if len({frozenset(link.start.phases) for link in group}) > 1:
            banks |= dict.fromkeys(map(id, group)) | {id(group[0]): _bank(group, nodes)}
    return [bank for link in links if (bank := banks.get(id(link), link))]


def _bank(group: list[Link], nodes: Nodes) -> Link:
    """A jumper beside transformers only carries their common phase."""
    parts = [link for link in group if link.kva] or group
    first = parts[0]
    kw = sum(link.kw * (1 if nodes[link.start] == nodes[first.start] else -1) for link in group)
    is_open_delta = len(parts) == 2 and all(len(link.start.phases) == 2 for link in parts)
    return replace(
        first,
        name="+".join(link.name for link in parts),
        kw=kw,
        loading=max(link.loading for link in parts),
        is_switch=all(link.is_switch for link in parts),
        ohm=sum(link.ohm for link in parts) / len(parts) ** 2,
        amps=sum(link.amps for link in parts),
        kva=sum(link.kva for link in parts) * (np.sqrt(3) / 2 if is_open_delta else 1),
        per_unit=sum(link.per_unit for link in parts) / len(parts),
        taps=tuple(np.mean([link.taps for link in parts], axis=0)),
    )
