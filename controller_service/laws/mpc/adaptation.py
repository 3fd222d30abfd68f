"""Turns a lasting bias into a change of a parameter, so that the model runs where the plant does.

A bias alone corrects the level of a forecast, but not its slope. Where the gain of a plant changes
fast with its state, a model in another state gives the law the wrong gain.
"""

from collections.abc import Sequence

import numpy as np

from controller_service.laws.mpc.equations import ScaledEquations
from controller_service.laws.mpc.model import ModelEstimate
from reactor_core.errors import BadInputError, located, require_known
from reactor_core.plant import Linearization

_STEP = 1e-6
"""In spans of a parameter."""


class Adaptation:
    """The state moves along its steady sensitivity and the biases give way, so `y` stays."""

    def __init__(
        self, equations: ScaledEquations, system: Linearization, by: Sequence[str]
    ) -> None:
        plant, scales, signals = equations.plant, equations.scales, equations.adapted
        with located("adapt"):
            require_known("measurement of the design", by, scales.filtered)
        self.start = tuple(float(getattr(plant, signal.name)) for signal in signals)
        if not signals:
            return
        self._ranges = np.array([(signal.low, signal.high) for signal in signals]).T
        self._rows = [scales.filtered.index(name) for name in by]
        point, slopes = (equations.nominal_z[None], scales.nominal_v[None]), []
        for signal, value in zip(signals, self.start, strict=True):
            step = _STEP * signal.span * (1 if value < signal.high - _STEP * signal.span else -1)
            moved = plant.with_parameters({signal.name: value + step})
            change = equations.rates(moved, *point)[0] - equations.rates(plant, *point)[0]
            slopes.append(change[0] / step)
        self._state_slopes = -np.linalg.solve(system.A, np.column_stack(slopes))
        self._y_slopes = system.C @ self._state_slopes
        if np.linalg.matrix_rank(self._y_slopes[self._rows]) < len(signals):
            raise BadInputError(f"adapt: {', '.join(by)} cannot tell what the parameters are")
        self._explanation = np.linalg.inv(self._y_slopes[self._rows])

    def step(self, estimate: ModelEstimate, share: float) -> ModelEstimate:
        wanted = estimate.adapted + share * self._explanation @ estimate.d[self._rows]
        adapted = wanted.clip(*self._ranges)
        change = adapted - estimate.adapted
        return estimate._replace(
            z=estimate.z + self._state_slopes @ change,
            d=estimate.d - self._y_slopes @ change,
            adapted=tuple(adapted.tolist()),
        )
