"""Generators that hold their bus's voltage, by the reactive power that does so at nominal load."""

from dataclasses import replace

import numpy as np

from lsoc_env.base.arrays import Array
from lsoc_env.base.errors import listing
from lsoc_env.grid.comparison import ac_equations
from lsoc_env.grid.model import BASE_KVA, Grid


def with_voltages_held(grid: Grid, bus: Array, voltage_pu: Array) -> Grid:
    """Each of these buses has a generator among the loads, which gets that power as a constant.

    Repeats V = Y⁻¹ (source − conj(S / V)), and adds X⁻¹ (wanted − |V|) to the reactive power.
    """
    from scipy.sparse.linalg import splu

    _, matrix, source = ac_equations(grid)
    loads, solve, names = grid.loads, splu(matrix).solve, listing(grid.buses.name[bus])
    unit = np.equal.outer(np.arange(len(source)), bus).astype(complex)
    per_pu = BASE_KVA * np.linalg.pinv(solve(unit)[bus].imag)
    kva, kvar = np.zeros(len(source), complex), np.zeros(len(loads.bus))
    kva[loads.bus] = loads.kw + 1j * loads.kvar - loads.generation_current.conj()
    voltage = solve(source) / BASE_KVA
    for _ in range(200):
        before, voltage = voltage, solve(source - (kva / voltage).conj()) / BASE_KVA
        more = per_pu @ (voltage_pu - np.abs(voltage[bus]))
        kva[bus] -= 1j * more
        kvar[loads.at(bus)] += more
        if np.abs(np.r_[voltage - before, voltage_pu - np.abs(voltage[bus])]).max() < 1e-9:
            loads = replace(loads, generation_kvar=kvar - loads.generation_current.imag)
            note = f"a constant kvar holds the voltage, at nominal load only, at the bus {names}"
            return replace(grid, loads=loads, notes=(*grid.notes, note))
    return replace(grid, notes=(*grid.notes, f"warning: the voltage cannot be held at {names}"))
