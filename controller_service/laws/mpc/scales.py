"""The law works on signals of like size. These are the conversions."""

from collections.abc import Collection, Sequence

import numpy as np

from controller_service.design import DesignHeader
from reactor_core.errors import BadInputError
from reactor_core.numerics import Array
from reactor_core.plant import Plant
from reactor_core.signals import Values, by_name

_SHARE_OF_SPAN = 0.05
"""The unit of a measurement that has no set-point."""


class SignalScales:
    """Outputs `v` run from 0 to 1. Measurements `y` are in widths of their set-point ranges.

    The controlled measurements come first in `y`. Those that read a disturbance are not in it.
    """

    def __init__(self, design: DesignHeader, plant: Plant, disturbances: Collection[str]) -> None:
        signals = by_name(plant.measurements)
        if wrong := [name for name in design.setpoints if name in disturbances]:
            raise BadInputError(f"setpoints: {wrong[0]} reads a disturbance, which no output moves")
        self.controlled = tuple(design.setpoints)
        self.filtered = tuple(n for n in design.needed_measurements if n not in disturbances)
        self.sensed = tuple(n for n in design.needed_measurements if n in disturbances)
        self.outputs = tuple(design.outputs)
        self.rows = [list(signals).index(name) for name in self.filtered]
        """Of `y` among the plant's measurements."""
        widths = {name: high - low for name, (low, high) in design.setpoints.items()}
        self.y_unit: Array = np.array(
            [widths.get(name, _SHARE_OF_SPAN * signals[name].span) for name in self.filtered]
        )
        self.y_origin: Array = np.array([signals[name].nominal for name in self.filtered])
        self.nominal_sensed: Array = np.array([signals[name].nominal for name in self.sensed])
        low, high = np.array(list(design.outputs.values())).T
        self.u_low: Array = low
        self.u_high: Array = high
        self.u_span: Array = high - low
        self.nominal_v: Array = (plant.nominal_input() - low) / self.u_span

    def y(self, measurements: Values) -> Array:
        return (pick(measurements, self.filtered) - self.y_origin) / self.y_unit

    def targets(self, setpoints: Values) -> Array:
        count = len(self.controlled)
        return (pick(setpoints, self.controlled) - self.y_origin[:count]) / self.y_unit[:count]

    def v(self, outputs: Values) -> Array:
        return (pick(outputs, self.outputs) - self.u_low) / self.u_span

    def u(self, v: Array) -> Array:
        """Exactly the limits at 0 and 1."""
        return (1 - v) * self.u_low + v * self.u_high


def pick(values: Values, names: Sequence[str]) -> Array:
    return np.array([values[name] for name in names], dtype=np.float64)
