"""Units that are either off or at full power."""

from lsoc_env.base.arrays import Array
from policies.lookahead.solvers import Program


def all_or_nothing(program: Program, kw: Array, most_kw: Array, room: Array, size: Array) -> Array:
    """A unit that is on runs at `most_kw`, unless less uses up its `room`. Returns `on`.

    `kw` and `room` are variables: the power, and the energy (at most `size`) that the unit could
    still move after the hour. With the binaries `on` and `exhausted`:

        kw ≤ most_kw · on                       off, it gives none
        kw ≥ most_kw · (on − exhausted)         on, it runs in full
        room ≤ size · (1 − exhausted)           or has used up its room
    """
    exists = kw >= 0
    on = program.variables_at(exists, 0.0, 1.0, integer=True)
    exhausted = program.variables_at(exists, 0.0, 1.0, integer=True)

    program.require(exists, [(kw, 1), (on, -most_kw)], upper=0.0)
    program.require(exists, [(kw, 1), (on, -most_kw), (exhausted, most_kw)], lower=0.0)
    program.require(exists, [(room, 1), (exhausted, size)], upper=size)
    return on
