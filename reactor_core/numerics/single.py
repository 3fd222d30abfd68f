"""Numbers that came over the wire in single precision."""

import numpy as np


class Single(float):
    """A number that came as a Float, and so stands for every Double that rounds to that Float.

    Its value is the shortest decimal among those: 1.2, not 1.2000000476837158.
    """

    @classmethod
    def of(cls, received: float) -> "Single":
        return cls(str(np.float32(received)))


def snapped(value: float, *marks: float) -> float:
    """The first mark that a Float cannot tell from the value; else the value. A Double is exact.

    Whoever judges a client's number against a limit snaps it to that limit first.
    """
    if isinstance(value, Single):
        with np.errstate(over="ignore"):  # a limit may lie beyond every Float
            value = next((mark for mark in marks if np.float32(mark) == np.float32(value)), value)
    return float(value)
