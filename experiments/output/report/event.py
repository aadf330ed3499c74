"""What the page needs to play the parts of Event: heat, sources and costs, hour by hour."""

import base64
import zlib
from typing import Any

import numpy as np

from experiments.output.tables import cost_kinds
from experiments.scoring.scores import Trace
from lsoc_env.base.arrays import Array
from lsoc_env.model.generators import RUN
from lsoc_env.model.heat import Heat
from lsoc_env.model.problem import Problem
from lsoc_env.model.thermal_limit import SheddingHeat
from lsoc_env.render import HEAT_COLOURS, heat_range


def packed(array: Array) -> str:
    return base64.b64encode(zlib.compress(array.astype(np.uint8).tobytes())).decode()


def resource_sites(problem: Problem) -> dict[str, Any]:
    """Each kind of source's loads, and the scale and the limits of heat."""
    found: dict[str, Any] = {
        resource.kind: resource.load.tolist() for resource in problem.resources
    }
    if isinstance(problem.transformers, Heat):
        found["warm"], found["limit"] = heat_range(problem.transformers)
        found["heatColours"] = HEAT_COLOURS
    if isinstance(problem.transformers, SheddingHeat):
        found["oilLimit"] = problem.transformers.oil_limit_c
    found["namesLostLoad"] = problem.names_lost_load
    found["voltages"] = bool(problem.voltages)
    if problem.generators:
        found["travel"] = problem.generators.travel_hours
    return found


def hourly_parts(problem: Problem, trace: Trace, actions: Array) -> dict[str, Any]:
    """By scenario and hour, as things stand at the hour's end."""
    part_state, found = trace.part_state, dict[str, Any]()
    if "hot_spot" in part_state:
        found["hot"] = packed(part_state["hot_spot"].round().clip(0, 255))
    if isinstance(problem.transformers, SheddingHeat):
        found["oilAtLimit"] = packed(part_state["oil"] > problem.transformers.oil_limit_c - 0.5)
    if problem.names_lost_load:
        found["lost"] = [[_who_lost(kw) for kw in hours] for hours in trace.lost_kw]
    if problem.voltages:  # at the loads, in steps of half a percent
        voltage_pu = part_state["voltage"][..., problem.grid.loads.bus]
        found["voltage"] = packed((200 * voltage_pu).round().clip(0, 255))
    if problem.batteries:
        found["charge"] = packed((100 * part_state["charge"]).round())
    if problem.generators:
        entries = problem.action_slices["generators"]
        on = (actions[..., entries] == RUN) & ~trace.rejected[..., entries]
        units = np.stack([part_state["generator_site"], part_state["travel_left"], on], axis=-1)
        found["generators"] = units.astype(int).tolist()
    found["costs"] = {
        heading: trace.ledger[name].round().astype(int).tolist()
        for name, heading in cost_kinds(trace.ledger).items()
    }
    return found


def _who_lost(lost_kw: Array) -> list[list[int]]:
    """Each load that lost supply in an hour, with its kW."""
    loads = np.flatnonzero(lost_kw >= 0.5)
    return list(np.c_[loads, lost_kw[loads].round()].astype(int).tolist())
