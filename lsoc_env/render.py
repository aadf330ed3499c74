"""Pictures and text of a state, and the map that reports draw too."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import listing
from lsoc_env.engine.core import Engine
from lsoc_env.grid.defaults import feeder_centres
from lsoc_env.grid.model import CABLE, SECONDARY
from lsoc_env.model.generators import DEPOT
from lsoc_env.model.heat import Heat
from lsoc_env.model.part import NamedArrays
from lsoc_env.model.problem import Problem
from lsoc_env.model.state import State

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart. Shapes differ as well.
COLOURS = {
    "mesh": "#e6e6e6",
    "feeder": "#a8a8a8",
    "out": "#000000",
    "over": "#d55e00",
    "curtailed": "#0072b2",
    "battery": "#007a59",
    "generator": "#6a3d9a",
    "A": "#56b4e9",
    "B": "#cc79a7",
    "C": "#009e73",
}
# Evenly spaced over `heat_range`. They darken steadily, so the order survives in grey.
HEAT_COLOURS = ("#fee391", "#feb24c", "#f0642b", "#c4161c", "#67000d")
WARM_C = 100


def heat_range(heat: Heat) -> tuple[float, float]:
    """The ends of the colour scale in °C. A hot spot under the first is not drawn."""
    return min(WARM_C, heat.settings.limit_c - 20), heat.settings.limit_c


def landmarks(problem: Problem) -> list[int]:
    """The feeders A, B and C of the paper's experiments. A task in dollars does not mark them."""
    return [] if problem.dollars else list(problem.grid.feeders.landmarks.tolist())


def _now(problem: Problem, state: State) -> tuple[Array, Array]:
    """The levels notified for this hour, and what they leave overloaded with no source's help."""
    levels = problem.contracts.fractions(state.notified[:, 0])
    state = state._replace(hour=state.hour.clip(max=problem.hours - 1))
    flow_kw = Engine(problem).edge_flows(state, levels * problem.contracts.compliance)
    return levels[0], problem.overloaded(flow_kw[0])


def draw(mode: str, problem: Problem, state: State) -> str | Array:
    return text(problem, state) if mode == "ansi" else frame(problem, state)


def text(problem: Problem, state: State) -> str:
    levels, over = _now(problem, state)
    grid, n_transformers = problem.grid, len(problem.network.radial.transformers)
    names = grid.loads.name[problem.contracts.load]
    curtailed = [f"{name} {level:.0%}" for name, level in zip(names, levels, strict=True) if level]
    return (
        f"hour {state.hour[0]} of {problem.hours}\n"
        f"feeders out: {listing(grid.feeders.name[state.out[0]]) or 'none'}\n"
        f"overloaded: {over[:n_transformers].sum()} transformers, "
        f"{over[n_transformers:].sum()} cable sections\n"
        f"curtailed: {listing(curtailed) or 'none'}\n"
    ) + "".join(f"{line}\n" for line in _lines(problem.named(state.part_state[0])))


def _lines(part_state: NamedArrays) -> Iterator[str]:
    if "hot_spot" in part_state:
        yield f"hottest transformer: {part_state['hot_spot'].max():.0f} °C"
    if "charge" in part_state:
        yield f"batteries: {part_state['charge'].mean():.0%} full"
    if "generator_site" in part_state:
        moving = part_state["travel_left"] > 0
        placed = (part_state["generator_site"] != DEPOT) & ~moving
        yield f"generators: {placed.sum()} at sites, {moving.sum()} on the road"


def frame(problem: Problem, state: State) -> Array:
    """An RGB picture (640, 640, 3)."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    title = f"hour {state.hour[0]} of {problem.hours}"
    shown = state.out[0], *_now(problem, state), title, problem.named(state.part_state[0])
    canvas = FigureCanvasAgg(map_figure(problem, *shown))
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def map_figure(
    problem: Problem, out: Array, levels: Array, over: Array, title: str, part_state: NamedArrays
) -> "Figure":
    """The city with the feeders `out`, the `levels` in force and the components `over`.

    Where the parts hold hot spots, those are shown in place of the transformers' overloads.
    """
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

    grid, xy = problem.grid, problem.grid.buses.xy
    figure = Figure((6.4, 6.4), dpi=100)
    axes = figure.add_axes((0.02, 0.09, 0.96, 0.85), aspect="equal", adjustable="datalim")
    axes.set_axis_off()
    axes.set_title(title, fontsize=11, parse_math=False)

    def lines(mask: Array, colour: str, width: float, **style: Any) -> None:
        ends: Any = np.stack([xy[grid.branches.start[mask]], xy[grid.branches.end[mask]]], axis=1)
        axes.add_collection(LineCollection(ends, colors=COLOURS[colour], linewidths=width, **style))

    cable, feeder = grid.feeders.kind == CABLE, grid.feeders.of_branch
    overloaded = np.isin(np.arange(len(cable)), problem.network.radial.branch[over])
    lines(grid.feeders.kind == SECONDARY, "mesh", 0.5)
    lines(cable, "feeder", 0.7, label="feeder")
    for mark, index in zip("ABC", landmarks(problem), strict=False):
        lines(cable & (feeder == index), mark, 3.0)
        box = {"boxstyle": "circle", "fc": "white", "ec": COLOURS[mark], "linewidth": 2}
        centre = feeder_centres(grid)[index]
        axes.annotate(mark, centre, ha="center", va="center", bbox=box, zorder=9)
    lines(cable & out[feeder], "out", 1.3, label="feeder out")
    lines(cable & overloaded, "over", 2.2, label="overloaded cable")

    size = np.clip(12_000 / len(grid.loads.bus), 18, 60)
    at_load, at_transformer = xy[grid.loads.bus], xy[grid.branches.end[overloaded & ~cable]]
    cut = at_load[problem.contracts.load][levels > 0]
    ring = {"facecolors": "none", "edgecolors": COLOURS["curtailed"], "linewidths": 1.6}
    triangle = {"marker": "^", "c": COLOURS["over"], "linewidths": 0}
    marks: list[tuple[str, Array, Any, dict[str, Any]]] = [
        ("load", at_load, size / 7, {"c": "#666666", "linewidths": 0}),
        ("overloaded transformer", at_transformer, 1.3 * size, triangle),
        ("curtailed load", cut, 4 * size * levels[levels > 0], ring),
    ]
    if isinstance(problem.transformers, Heat):
        del marks[1]
        _draw_hot_spots(axes, problem, part_state["hot_spot"], 1.5 * size)
    if problem.batteries:
        square = {"marker": "s", "c": COLOURS["battery"], "linewidths": 0}
        area = size * (0.2 + part_state["charge"])
        marks.append(("battery, by charge", at_load[problem.batteries.load], area, square))
    if problem.generators:
        site = part_state["generator_site"].astype(int)
        diamond = {"marker": "D", "facecolors": "none", "edgecolors": COLOURS["generator"]}
        at = at_load[problem.generators.load[site[site != DEPOT]]]
        marks.append(("generator's site", at, 2.5 * size, diamond))
    for label, at, area, style in marks:
        axes.scatter(at[:, 0], at[:, 1], area, label=label, zorder=3, **style)
    figure.legend(loc="lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def _draw_hot_spots(axes: "Axes", problem: Problem, hot_spot_c: Array, area: float) -> None:
    """The hottest lie on top. The colour bar takes its room from the map."""
    from matplotlib.colors import LinearSegmentedColormap

    assert isinstance(problem.transformers, Heat)
    low, high = heat_range(problem.transformers)
    hot = np.argsort(hot_spot_c, kind="stable")[(hot_spot_c <= low).sum() :]
    grid, scale = problem.grid, LinearSegmentedColormap.from_list("heat", HEAT_COLOURS)
    x, y = grid.buses.xy[grid.branches.end[problem.network.radial.transformers[hot]]].T
    dots = axes.scatter(x, y, area, hot_spot_c[hot], cmap=scale, vmin=low, vmax=high, zorder=3)
    label = "transformer hot spot, °C"
    axes.figure.colorbar(dots, ax=axes, label=label, fraction=0.1, pad=0.01, shrink=0.6, aspect=25)
