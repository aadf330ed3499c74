"""Running a script as it would run on Windows, and solving the circuit that it leaves."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lsoc_env.base.errors import InputError, require
from lsoc_env.grid.opendss.open_units import loads_taken_as_closed, rewire_open_units
from lsoc_env.tables.cells import decode, read_bytes

_NAME = r"""(?P<name>"[^"]+"|'[^']+'|\([^)]+\)|\[[^\]]+\]|[^\s)\]}"',!]+)"""
_INCLUDE = re.compile(rf"\s*(?P<verb>redirect|compile)\s+(?:file\s*=\s*)?{_NAME}", re.IGNORECASE)
_DATA = re.compile(
    rf"(?P<lead>^\s*(?:buscoords|latlongcoords)\s+|file\s*=\s*){_NAME}", re.IGNORECASE
)
_NOT_FOUND = re.compile("not found|open file|opening|no such file", re.IGNORECASE)
MOST_DEPTH = 32


@contextlib.contextmanager
def run_script(path: Path) -> Iterator[Any]:
    """An OpenDSS engine of its own, which holds the circuit until the block ends."""
    opendss = require("opendssdirect", "grids")
    path = path.resolve()
    with contextlib.chdir(Path.cwd()):  # a new engine moves the working directory
        dss = opendss.NewContext()
    dss.Basic.AllowEditor(False)  # a script's `show` commands would open one
    try:
        with loads_taken_as_closed(dss):
            _compile(dss, path)
            yield dss
    finally:
        dss.Basic.ClearAll()  # the library never frees an engine, nor the circuit in it


def _compile(dss: Any, path: Path) -> None:
    failure = require("opendssdirect", "grids").DSSException
    with contextlib.chdir(Path.cwd()):  # scripts move it too
        try:
            try:
                dss.Text.Command(f'compile "{path}"')
            except failure as error:
                if not _NOT_FOUND.search(str(error)):
                    raise
                dss.Text.Command("clear")
                _run_lines(dss, path, 0)
        except failure as error:
            raise InputError(f"OpenDSS: {' '.join(str(error).split())}") from None
    if not dss.Basic.NumCircuits():
        raise InputError("defines no circuit; is it the master file?")


def solve(dss: Any) -> bool:
    """One snapshot, with regulators and relays at work if they settle. Whether it converged.

    Setting the mode puts every controlled switch back to its normal state, so the state in which
    the script leaves them is restored after it.
    """
    failure = require("opendssdirect", "grids").DSSException
    if dss.SwtControls.Count():
        with contextlib.suppress(failure):
            dss.Solution.SolveSnap()  # carries out the actions that are pending
    states = _switch_states(dss)
    for controls in ("", "controlmode=off"):
        with contextlib.suppress(failure):
            dss.Text.Command(f"set mode=snapshot maxiterations=100 maxcontroliter=100 {controls}")
            for (element, terminal, phase), is_open in states.items():
                dss.Circuit.SetActiveElement(element)
                if dss.CktElement.IsOpen(terminal, phase) != is_open:
                    (dss.CktElement.Open if is_open else dss.CktElement.Close)(terminal, phase)
            rewire_open_units(dss)
            dss.Solution.Solve()
            while rewire_open_units(dss):  # a protection has opened one
                dss.Solution.Solve()
            if dss.Solution.Converged() and all(map(math.isfinite, dss.Circuit.TotalPower())):
                return True
    return False


def _switch_states(dss: Any) -> dict[tuple[str, int, int], bool]:
    """Whether each conductor is open, of all that a switch control or a protection acts on."""
    kinds = dss.SwtControls, dss.Fuses, dss.Relays, dss.Reclosers
    states, active = {}, dss.CktElement
    for element in [control.SwitchedObj() for controls in kinds for control in controls]:
        if dss.Circuit.SetActiveElement(element) >= 0:
            for terminal in range(1, active.NumTerminals() + 1):
                for phase in range(1, active.NumPhases() + 1):
                    states[element, terminal, phase] = active.IsOpen(terminal, phase)
    return states


def _run_lines(dss: Any, path: Path, depth: int) -> None:
    """Line by line, with each file's name as this system spells it."""
    if depth > MOST_DEPTH:
        raise InputError(f"{path.name} redirects to itself")
    text = decode(read_bytes(path), path, None, [])
    text = re.sub(r"(?ms)^\s*/\*.*?\*/[^\n]*", lambda found: "\n" * found[0].count("\n"), text)
    folder = path.parent

    def spelt(found: re.Match[str]) -> str:
        file = _find(folder, found["name"])
        return f'{found["lead"]}"{file}"' if file.is_file() else found[0]

    for number, line in enumerate(text.splitlines(), 1):
        if include := _INCLUDE.match(line):
            file = _find(folder, include["name"])
            if not file.is_file():
                raise InputError(f"{path.name}, line {number}: {file.name} is not in {file.parent}")
            _run_lines(dss, file, depth + 1)
            folder = file.parent if include["verb"].lower() == "compile" else folder
        else:
            os.chdir(folder)
            dss.Text.Command(_DATA.sub(spelt, line))


def _find(folder: Path, name: str) -> Path:
    """The path, with any letter case and either kind of slash."""
    for part in Path(name.strip("\"'()[]").replace("\\", "/")).parts:
        spellings = part.lower(), f"{part.lower()}.dss"
        alike = [path for path in sorted(folder.glob("*")) if path.name.lower() in spellings]
        folder = folder / part if (folder / part).exists() or not alike else alike[0]
    return folder
