"""SunSpec's ways to command P and Q, and the ratings that bound them."""

from collections.abc import Mapping
from math import hypot, inf, isnan, nan
from typing import NamedTuple

from agent.devices.modbus.sunspec_models import Model
from agent.devices.quantities import clip
from agent.grid.conditions import Ranges

CONTROL_MODELS = (702, 121, 120, 124, 704, 123)  # those with ratings first


class Knob(NamedTuple):
    """One way to command a power, by the names of its points."""

    model: int
    value: str
    percent_of: str  # "w", "var" or "storage", the device's maximum; empty for watts or vars
    enable: str
    timer: str
    mode: tuple[str, int] | None = None
    revert: tuple[str, str] | None = None  # the value and the enable that hold once the timer has run out
    on: int = 1  # what its enable is given

    @property
    def is_cap(self) -> bool:
        """It only limits what the unit gives, and so cannot make it charge."""
        return self.value == "WMaxLimPct"

    @property
    def switches(self) -> list[tuple[str, int]]:
        """What must hold for the value to count, in the order of writing."""
        return [*([self.mode] if self.mode else []), (self.enable, self.on)]

    @property
    def points(self) -> list[str]:
        """All that turning it may write."""
        window = ("InWRte", "ChaGriSet") if self.model == 124 else ()
        return [self.timer, *(self.revert or ()), self.value, *window, *dict(self.switches)]


# Model 124 keeps a battery's power between -InWRte and OutWRte, so closing that window on a power commands it.
STORAGE = Knob(124, "OutWRte", "storage", "StorCtl_Mod", "InOutWRte_RvrtTms", on=0b11)
ACTIVE = (  # best first
    Knob(704, "WSet", "", "WSetEna", "WSetRvrtTms", ("WSetMod", 1), ("WSetRvrt", "WSetEnaRvrt")),
    Knob(704, "WSetPct", "w", "WSetEna", "WSetRvrtTms", ("WSetMod", 0), ("WSetPctRvrt", "WSetEnaRvrt")),
    STORAGE,
    Knob(704, "WMaxLimPct", "w", "WMaxLimPctEna", "WMaxLimPctRvrtTms", None, ("WMaxLimPctRvrt", "WMaxLimPctEnaRvrt")),
    Knob(123, "WMaxLimPct", "w", "WMaxLim_Ena", "WMaxLimPct_RvrtTms"),
)
REACTIVE = (
    Knob(704, "VarSet", "", "VarSetEna", "VarSetRvrtTms", ("VarSetMod", 4), ("VarSetRvrt", "VarSetEnaRvrt")),
    Knob(704, "VarSetPct", "w", "VarSetEna", "VarSetRvrtTms", ("VarSetMod", 0), ("VarSetPctRvrt", "VarSetEnaRvrt")),
    Knob(123, "VArWMaxPct", "w", "VArPct_Ena", "VArPct_RvrtTms", ("VArPct_Mod", 1)),
    Knob(123, "VArMaxPct", "var", "VArPct_Ena", "VArPct_RvrtTms", ("VArPct_Mod", 2)),
)


class Ratings(NamedTuple):
    """Magnitudes, and inf where the device does not say."""

    w: float
    charging_w: float
    discharging_w: float
    va: float
    injected_var: float
    absorbed_var: float
    storage_w: float  # of which model 124's rates are a share

    def ranges(self, active: Knob, reactive: Knob | None) -> Ranges:
        """What these knobs can command. A cap is on all that the inverter gives, and not on its battery."""
        lowest_w = 0.0 if active.is_cap else -min(self.w, self.charging_w)
        highest_w = self.w if active.is_cap else min(self.w, self.discharging_w)
        if active == STORAGE:
            lowest_w, highest_w = max(lowest_w, -self.storage_w), min(highest_w, self.storage_w)
        lowest_var, highest_var = (-self.absorbed_var, self.injected_var) if reactive else (0.0, 0.0)
        if reactive and reactive.percent_of == "w":
            lowest_var, highest_var = max(lowest_var, -self.w), min(highest_var, self.w)
        return Ranges(*(value / 1e3 for value in (lowest_w, highest_w, lowest_var, highest_var, self.va)))

    def setting(self, knob: Knob, power: float, sign: int = 1) -> float:
        """A power in the knob's unit; NaN if that takes a rating that is unknown."""
        if not knob.percent_of:
            return sign * power
        if (whole := self._whole(knob, power)) == inf:
            return nan
        return sign * clip(100 * power / whole, -100, 100)

    def power(self, knob: Knob, setting: float) -> float:
        """In watts or vars, from a setting that is positive when injected."""
        if not knob.percent_of:
            return setting
        return setting * self._whole(knob, setting) / 100

    def _whole(self, knob: Knob, injected: float) -> float:
        var = self.injected_var if injected >= 0 else self.absorbed_var
        return {"w": self.w, "var": var, "storage": self.storage_w}[knob.percent_of]


def within(ranges: Ranges, kw: float, kvar: float) -> tuple[float, float]:
    """Each power in its range, and then both scaled into the circle."""
    kw, kvar = clip(kw, ranges.p_min_kw, ranges.p_max_kw), clip(kvar, ranges.q_min_kvar, ranges.q_max_kvar)
    share = ranges.kva / size if (size := hypot(kw, kvar)) > ranges.kva else 1.0
    return kw * share, kvar * share


# Where each of the ratings is found: the present setting, or else the nameplate.
_RATINGS = (
    ((702, "WMax"), (702, "WMaxRtg"), (121, "WMax"), (120, "WRtg")),
    ((702, "WChaRteMax"), (702, "WChaRteMaxRtg"), (124, "WChaMax"), (120, "MaxChaRte")),
    ((702, "WDisChaRteMax"), (702, "WDisChaRteMaxRtg"), (120, "MaxDisChaRte")),
    ((702, "VAMax"), (702, "VAMaxRtg"), (121, "VAMax"), (120, "VARtg")),
    ((702, "VarMaxInj"), (702, "VarMaxInjRtg"), (121, "VArMaxQ1"), (120, "VArRtgQ1")),
    ((702, "VarMaxAbs"), (702, "VarMaxAbsRtg"), (121, "VArMaxQ4"), (120, "VArRtgQ4")),
    ((124, "WChaMax"),),
)


def ratings_of(models: Mapping[int, Model]) -> Ratings:
    """Some devices show 0 for a rating that they do not give."""
    stated = ([models[number].value(name) for number, name in places if number in models] for places in _RATINGS)
    return Ratings(*(next((abs(value) for value in values if abs(value) > 0), inf) for values in stated))


def choose(
    models: Mapping[int, Model], ratings: Ratings, write_only: bool, battery: bool
) -> tuple[Knob | None, Knob | None]:
    """The knobs for P and Q. A write-only value reads as not implemented, so only its scale factor vouches for it.

    That is taken as enough if the config says so, or if the device would otherwise have no control of P.
    """

    # A hybrid's cap is on its solar too, so it is never used for a battery that has a control of its own.
    actives = tuple(knob for knob in ACTIVE if (not knob.is_cap if battery and 124 in models else knob != STORAGE))

    def best(knobs: tuple[Knob, ...], blind: bool) -> Knob | None:
        for knob in knobs:
            if (model := models.get(knob.model)) is not None:
                needed = [model.step(knob.value) if blind else model.value(knob.value)]
                needed += [model.value(name) for name, _ in knob.switches]
                if not any(map(isnan, [*needed, ratings.setting(knob, 1), ratings.setting(knob, -1)])):
                    return knob
        return None

    if not write_only and (active := best(actives, False)):
        return active, best(REACTIVE, False)
    return best(actives, True), best(REACTIVE, False) or best(REACTIVE, True)
