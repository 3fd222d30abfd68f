"""What a benchmark returns, and the timing of two rivals in turn."""

import operator
import statistics
import time
from collections.abc import Callable
from typing import Literal, NamedTuple

import psutil

_HOLDS = {"≤": operator.le, "<": operator.lt, "≥": operator.ge}


class Target(NamedTuple):
    relation: Literal["≤", "<", "≥"]
    bound: float


class Figure(NamedTuple):
    measure: str
    value: float
    unit: str
    target: Target | None
    """None for a figure that is shown for comparison."""
    absolute: str

    @property
    def is_met(self) -> bool:
        return self.target is None or _HOLDS[self.target.relation](self.value, self.target.bound)

    def __str__(self) -> str:
        measured, verdict = f"{self.value:.3g} {self.unit}", ""
        if target := self.target:
            outcome = "met" if self.is_met else "NOT MET"
            verdict = f"{target.relation} {target.bound:g} {self.unit}: {outcome}"
        return f"  {self.measure:<40}{measured:>11}   {verdict:<21}{self.absolute}"


class NotMeasuredError(Exception):
    """The run was not what its figures would claim it to be."""


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise NotMeasuredError(otherwise)


def cpu_s_in_turn(rounds: int, *rivals: Callable[[], int]) -> list[float]:
    """Each rival's median CPU time for one operation. A rival returns how many it has made."""

    def cost_s(rival: Callable[[], int]) -> float:
        began = time.thread_time()
        operations = rival()
        return (time.thread_time() - began) / operations

    costs = [[cost_s(rival) for rival in rivals] for _ in range(rounds)]
    return [statistics.median(of_one) for of_one in zip(*costs, strict=True)]


def missed_samples(cycles: int, missed: int) -> Figure:
    due = cycles + missed
    return Figure("missed samples", 100 * missed / due, "%", Target("≤", 0.1), f"{missed} of {due}")


def stolen_cpu_s() -> float:
    """So far, by the host of a virtual machine. No priority inside the machine is a defence."""
    return getattr(psutil.cpu_times(), "steal", 0.0)
