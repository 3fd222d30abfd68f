"""A plant's `rhs` and `outputs` in the law's units, with their derivatives."""

import functools
from collections.abc import Sequence

import numpy as np

from controller_service.laws.mpc.scales import SignalScales
from reactor_core.errors import located, require_known
from reactor_core.numerics import Array, jacobian, newton
from reactor_core.plant import Linearization, Plant
from reactor_core.signals import by_name

_STEP = 1e-7

find_rest = functools.partial(newton, tolerance=1e-9, iterations=40)
"""Coarser than offline, since a law that starts has one sample for it."""


class ScaledEquations:
    """`z` is the plant's state over its scale. Rates are per second."""

    def __init__(self, plant: Plant, scales: SignalScales, adapted: Sequence[str]) -> None:
        self.plant, self.scales = plant, scales
        self.x_unit = plant.state_scale()
        self.nominal_z: Array = plant.nominal_state() / self.x_unit
        declared = by_name(plant.parameter_signals())
        with located("adapt"):
            require_known("unmeasured parameter", adapted, declared.keys() - scales.sensed)
        self.adapted = [declared[name] for name in adapted]
        self._parameters = [declared[name] for name in scales.sensed] + self.adapted
        self._plant_at = functools.lru_cache(maxsize=4)(self._with_parameters)
        n, m = len(self.x_unit), len(scales.outputs)
        # States that share no row of a banded Jacobian are perturbed together.
        colours = n if plant.bandwidth is None else 2 * plant.bandwidth + 1
        self._colour = np.arange(n) % colours
        probes = _STEP * np.eye(1 + colours + m)
        self._z_probes, self._v_probes = probes[:, 1 + self._colour], probes[:, -m:]
        here = self._output_jacobian(plant, self.nominal_z)
        there = self._output_jacobian(plant, self.nominal_z + np.linspace(0.01, 0.02, n))
        is_affine = np.allclose(here, there, rtol=1e-6, atol=1e-7 * np.abs(here).max())
        for signal in self._parameters:
            moved = plant.with_parameters({signal.name: (signal.low + 2 * signal.high) / 3})
            is_affine = is_affine and np.allclose(
                here, self._output_jacobian(moved, self.nominal_z)
            )
        self._constant_C = here if is_affine else None

    def plant_at(self, sensed: Array, adapted: Array) -> Plant:
        if not self._parameters:
            return self.plant
        return self._plant_at(*sensed.tolist(), *adapted.tolist())

    def rates(self, plant: Plant, z: Array, v: Array) -> tuple[Array, Array, Array]:
        """f, A and B at each row of `z` and `v`. For a banded plant, A is its bands."""
        x = ((z[:, None] + self._z_probes) * self.x_unit).reshape(-1, z.shape[1])
        u = self.scales.u(v[:, None] + self._v_probes).reshape(-1, v.shape[1])
        values = plant.rhs_of_rows(x, u).reshape(len(z), -1, z.shape[1])
        values = values / (self.x_unit * plant.time_unit_s)
        slopes = (values[:, 1:] - values[:, :1]) / _STEP
        by_z, B = slopes[:, : -v.shape[1]], slopes[:, -v.shape[1] :].mT
        if (width := plant.bandwidth) is None:
            return values[:, 0], by_z.mT, B
        rows = np.arange(z.shape[1]) + np.arange(2 * width + 1)[:, None]
        return (
            values[:, 0],
            np.pad(by_z, [(0, 0), (0, 0), (width, width)])[:, self._colour, rows],
            B,
        )

    def outputs(self, plant: Plant, z: Array) -> tuple[Array, Array]:
        """y and C at each row of `z`."""
        if (C := self._constant_C) is not None:
            return self._y(plant, z[0]) + (z - z[0]) @ C.T, C[None]
        slopes = [self._output_jacobian(plant, each) for each in z]
        return np.array([self._y(plant, each) for each in z]), np.array(slopes)

    def linearize(self, plant: Plant, z: Array, v: Array) -> tuple[Array, Array, Linearization]:
        """f, y and their derivatives at one point."""
        (f,), (A,), (B,) = self.rates(plant, z[None], v[None])
        (y,), (C,) = self.outputs(plant, z[None])
        if (width := plant.bandwidth) is not None:
            band = np.subtract.outer(np.arange(len(z)), np.arange(len(z))) + width
            inside = (band >= 0) & (band <= 2 * width)
            A = np.where(inside, np.take_along_axis(A, band * inside, axis=0), 0.0)
        D, sources = np.zeros((len(y), len(v))), tuple(range(len(v)))
        return f, y, Linearization(A, B, C, D, sources, (0.0,) * len(v))

    def _y(self, plant: Plant, z: Array) -> Array:
        scales = self.scales
        return (plant.outputs(z * self.x_unit)[scales.rows] - scales.y_origin) / scales.y_unit

    def _output_jacobian(self, plant: Plant, z: Array) -> Array:
        return jacobian(functools.partial(self._y, plant), z, np.ones(len(z)))

    def _with_parameters(self, *values: float) -> Plant:
        pairs = zip(self._parameters, values, strict=True)
        return self.plant.with_parameters({each.name: each.clip(value) for each, value in pairs})
