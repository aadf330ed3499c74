"""The table of orders to the sources."""

from collections.abc import Iterator
from itertools import groupby

from experiments.dispatch.clock import Clock
from experiments.dispatch.notices import NOW, PLANNED
from experiments.dispatch.trajectory import Trajectory
from lsoc_env.model.core_part import CoreResource
from lsoc_env.model.generators import FIRST_SITE
from lsoc_env.model.problem import Problem

COLUMNS = ["status", "source", "kind", "order", "load", "rated_kw", "from", "until"]
# By choice, from 1. A generator's further choices are all to go.
_ORDERS = {
    "vehicles": ["put off"],
    "solar": ["half", "off"],
    "batteries": ["discharge", "charge"],
    "generators": ["run", "go"],
}


def order_rows(problem: Problem, trajectory: Trajectory, clock: Clock) -> list[list[object]]:
    """One for each unbroken run of an order, by its beginning. At other times a source is idle."""
    found = [
        (start, [NOW if start == 0 else PLANNED, *cells, clock.stamp(start), clock.stamp(end)])
        for resource in problem.resources
        for start, end, cells in _runs(problem, resource, trajectory)
    ]
    return [row for _, row in sorted(found, key=lambda entry: entry[0])]


def _runs(
    problem: Problem, resource: CoreResource, trajectory: Trajectory
) -> Iterator[tuple[int, int, list[object]]]:
    orders, part_state = _ORDERS[resource.kind], problem.named(trajectory.played.part_state)
    for unit, choices in enumerate(trajectory.actions[:, problem.action_slices[resource.kind]].T):
        for choice, run in groupby(range(len(choices)), choices.tolist().__getitem__):
            hours, site = list(run), unit
            start, end = hours[0], hours[-1] + 1
            if resource is problem.generators:
                site = int(part_state["generator_site"][start, unit])
                if choice >= FIRST_SITE:
                    site, end = choice - FIRST_SITE, start + problem.generators.travel_hours
            if choice:
                name, order = str(resource.name[unit]), orders[min(choice, len(orders)) - 1]
                load = str(problem.grid.loads.name[resource.load[site]])
                yield start, end, [name, resource.kind, order, load, float(resource.kw[unit])]
