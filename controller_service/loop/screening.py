"""The two gates round a law: what may count as a measurement, and what as a result."""

import math
from collections.abc import Iterable, Mapping

from controller_service.law import LawError
from reactor_core.signals import NO_READING, Quality, Reading, Signal, Values

_OVERRANGE = 0.1
"""How far beyond its range, in spans, a reading is still believed: noise crosses zero too."""


class LawTimeoutError(LawError):
    """Raised inside a law or an observer by whoever keeps the time."""


def screen(signals: Mapping[str, Signal], readings: Mapping[str, Reading]) -> dict[str, Reading]:
    """Whatever its source claims, a reading that is not a plausible number is bad."""
    screened = {}
    for name, signal in signals.items():
        reading = readings.get(name, NO_READING)
        screened[name] = reading if _is_plausible(signal, reading.value) else NO_READING
    return screened


def plausible(signal: Signal, value: float | None) -> float | None:
    """A read-back as a command to continue from; None if it cannot be one."""
    return signal.clip(value) if value is not None and _is_plausible(signal, value) else None


def _is_plausible(signal: Signal, value: float | None) -> bool:
    margin = _OVERRANGE * signal.span
    return value is not None and signal.low - margin <= value <= signal.high + margin


def good_values(readings: Mapping[str, Reading]) -> dict[str, float]:
    return {
        name: value
        for name, (value, quality) in readings.items()
        if quality is Quality.GOOD and value is not None
    }


def finite_values(values: Values, names: Iterable[str]) -> dict[str, float]:
    """These entries of a law's or an observer's result as plain floats, or a `LawError`."""
    checked = {}
    for name in names:
        if name not in values:
            raise LawError(f"it gave no value for {name}")
        checked[name] = float(values[name])
        if not math.isfinite(checked[name]):
            raise LawError(f"it gave {name} = {checked[name]}")
    return checked


def describe_failure(error: Exception) -> str:
    return str(error) if isinstance(error, LawError) else f"{type(error).__name__}: {error}"
