"""Linear analysis of a sampled loop: a plant behind a zero-order hold, and its controller."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from controller_service.design import DesignHeader
from controller_service.law import Findings
from reactor_core.errors import CheckFailedError
from reactor_core.models.analysis import (
    OperatingPoint,
    linearize,
    measurement_index,
    operating_point,
)
from reactor_core.numerics import Array
from reactor_core.plant import Plant

_POINTS_PER_RANGE = 4
_POINTS_AT_THE_PEAK = 41
_FREQUENCIES = np.geomspace(1e-5, np.pi, 600)


class Discrete(NamedTuple):
    """`x[k+1] = A x[k] + B v[k]`, `w[k] = C x[k] + D v[k]`."""

    A: Array
    B: Array
    C: Array
    D: Array

    def response(self, angles: Array) -> Array:
        """The frequency response at these angles, in radians per sample."""
        z = np.exp(1j * angles)[:, None, None]
        return np.asarray(
            self.C @ np.linalg.solve(z * np.eye(len(self.A)) - self.A, self.B) + self.D
        )


def hold_equivalent(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """The matrices of `dx/dt = A x + B u` from sample to sample, with `u` held."""
    n, m = B.shape
    transition = expm(np.block([[A, B], [np.zeros((m, n + m))]]) * dt)
    return transition[:n, :n], transition[:n, n:]


def sample_plant(
    plant: Plant, point: OperatingPoint, measured: Sequence[str], sample_time_s: float
) -> Discrete:
    A, B, C = linearize(plant, *point)
    Ad, Bd = hold_equivalent(A, B, sample_time_s / plant.time_unit_s)
    rows = [measurement_index(plant, name) for name in measured]
    return Discrete(Ad, Bd, C[rows], np.zeros((len(rows), B.shape[1])))


def delay_input(system: Discrete, samples: int = 1) -> Discrete:
    for _ in range(samples):
        n, m = system.B.shape
        system = Discrete(
            np.block([[system.A, system.B], [np.zeros((m, n + m))]]),
            np.vstack([np.zeros((n, m)), np.eye(m)]),
            np.hstack([system.C, system.D]),
            np.zeros_like(system.D),
        )
    return system


def spectral_radius(plant: Discrete, controller: Discrete) -> float:
    """Of the closed loop; stable below 1. The controller includes the sign of the feedback."""
    closed = np.block(
        [
            [plant.A + plant.B @ controller.D @ plant.C, plant.B @ controller.C],
            [controller.B @ plant.C, controller.A],
        ]
    )
    return float(np.max(np.abs(np.linalg.eigvals(closed))))


def peak_sensitivity(plant: Discrete, controller: Discrete) -> float:
    """Ms: the largest sensitivity of any one loop, opened at the plant's input."""

    def magnitudes(angles: Array) -> Array:
        loop = controller.response(angles) @ plant.response(angles)
        sensitivity = np.linalg.inv(np.eye(loop.shape[-1]) - loop)
        return np.asarray(np.abs(np.diagonal(sensitivity, axis1=1, axis2=2)).max(axis=1))

    # A sharp peak falls between the points of the grid, so look again around the highest.
    highest = int(np.argmax(magnitudes(_FREQUENCIES)))
    around = _FREQUENCIES[max(highest - 1, 0) : highest + 2]
    return float(np.max(magnitudes(np.geomspace(around[0], around[-1], _POINTS_AT_THE_PEAK))))


def setpoint_grid(ranges: Mapping[str, tuple[float, float]]) -> list[dict[str, float]]:
    """Evenly spaced set-points over a design's region, its corners included."""
    axes = [np.linspace(low, high, _POINTS_PER_RANGE).tolist() for low, high in ranges.values()]
    return [dict(zip(ranges, point, strict=True)) for point in itertools.product(*axes)]


def check_local_stability(
    design: DesignHeader, model: Plant, controller_at: Callable[[OperatingPoint], Discrete]
) -> Findings:
    """Require a stable loop all over the design's region, with and without a sample of delay.

    The controller's inputs are ordered as `design.needed_measurements`.
    """
    radius = sensitivity = 0.0
    for setpoints in setpoint_grid(design.setpoints):
        where = ", ".join(f"{name} = {value:g}" for name, value in setpoints.items())
        point = operating_point(model, setpoints)
        plant = sample_plant(model, point, design.needed_measurements, design.sample_time_s)
        controller = controller_at(point)
        for delay, words in enumerate(["", " with one sample of delay"]):
            here = spectral_radius(delay_input(plant, delay), controller)
            if not here < 1:
                raise CheckFailedError(
                    f"the loop sampled every {design.sample_time_s:g} s is unstable at {where}"
                    f"{words}: its spectral radius is {here:.6g}"
                )
            radius = max(radius, here)
        _require_reachable(design, point, where)
        sensitivity = max(sensitivity, peak_sensitivity(plant, controller))
    return {"spectral_radius": radius, "peak_sensitivity": sensitivity}


def _require_reachable(design: DesignHeader, point: OperatingPoint, where: str) -> None:
    """The loop cannot rest where its limits forbid, however stable the linearization is there."""
    for (name, (low, high)), needed in zip(design.outputs.items(), point.u.tolist(), strict=True):
        if not low <= needed <= high:
            raise CheckFailedError(
                f"holding {where} takes {name} = {needed:.4g}, outside the design's limits of "
                f"{low:g} to {high:g}; widen `outputs`, or narrow `setpoints`"
            )
