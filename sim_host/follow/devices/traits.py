"""Habits and faults that real inverters are reported to have, which a simulated one can be given."""

from collections.abc import Collection
from typing import NamedTuple

from agent.errors import InputError

SLOW_ANSWER_S = 0.25
COMMAND_GAP_S = 1.0
RAMP_S = 5.0  # for the whole rating
SMALL_NAMEPLATE = 0.5  # of the file's rating


class Traits(NamedTuple):
    no_cyclic_writes: bool = False  # SunSpec: it refuses an enable or a mode that it already holds
    write_only: bool = False  # set-points read as not implemented (SunSpec), or cannot be read
    slow: bool = False  # each answer takes SLOW_ANSWER_S
    one_command_a_second: bool = False  # it is "busy" to a write that comes sooner
    one_connection: bool = False  # it closes any further one
    function_6: bool = False  # it refuses function 16
    no_timer: bool = False  # a set-point never lapses
    float_models: bool = False  # SunSpec: its voltages and outputs are in model 113
    enable_again: bool = False  # model 123: a value counts once its enable is written; any request restarts the timer
    enable_toggled: bool = False  # the same, but the enable must go from 0 to 1
    zero_ratings: bool = False  # model 702: all but the charge and discharge ratings are 0
    split_phase: bool = False  # it shows two legs of 120 V
    repeated_voltage: bool = False  # SunSpec: it shows one phase of 240 V, and the same between lines

    # Faults, which no driver can make up for.
    ignores_setpoint: bool = False  # it shows what it is given, and goes on as if on its own
    refuses_negative: bool = False  # a negative P is an illegal value
    slow_ramp: bool = False  # its output takes RAMP_S to move by its rating
    small_nameplate: bool = False  # it has SMALL_NAMEPLATE of its kVA, which SunSpec shows


FAULTS = Traits._fields[Traits._fields.index("ignores_setpoint") :]


def named(names: Collection[str]) -> Traits:
    if unknown := [name for name in names if name not in Traits._fields]:
        raise InputError(f"there is no trait {unknown[0]!r}. Choose from {', '.join(Traits._fields)}.")
    return Traits(**dict.fromkeys(names, True))
