"""Linear analysis of a sampled loop: a plant behind a zero-order hold, and its controller."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from controller_service.design import DesignHeader
from controller_service.law import COVERED_DELAY, Findings
from controller_service.toolbox.winding import Complex, count_zeros_outside
from reactor_core.errors import CheckFailedError, advising
from reactor_core.models.analysis import (
    OperatingPoint,
    measurement_index,
    operating_point,
    setpoint_grid,
)
from reactor_core.numerics import Array
from reactor_core.plant import Linearization, Plant
from reactor_core.signals import TIME_TOLERANCE_S

Indices = NDArray[np.intp]

MAX_DELAY_SAMPLES = 100_000
_MOST_DELAY_STATES = 300
_INSIDE = 1 - 1e-9
"""The radius of Nyquist's contour, which must pass by the integrators."""
_LIGHT_DAMPING = 0.1
_DELAY_PHASE_STEP = 0.4
_SHORT_DELAY = 10
"""In samples: one whose phase `_FREQUENCIES` follows well enough."""
_ANGLES_AT_ONCE = 4096
_POINTS_PER_DELAY = 5
_MOST_ON_A_GRID = 2
_NO_REST = "change `setpoints`, or for a batch give the model `has_steady_state = False`"
_POINTS_AT_THE_PEAK = 41
_FREQUENCIES = np.geomspace(1e-5, np.pi, 600)


class Discrete(NamedTuple):
    """`x[k+1] = A x[k] + B v[k]`, `w[k] = C x[k] + D v[k]`."""

    A: Array
    B: Array
    C: Array
    D: Array

    def response(self, angles: Array, radius: float = 1.0) -> Array:
        """The frequency response at these angles, in radians per sample."""
        z = radius * np.exp(1j * angles)[:, None, None]
        return np.asarray(
            self.C @ np.linalg.solve(z * np.eye(len(self.A)) - self.A, self.B) + self.D
        )


def hold_equivalent(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """The matrices of `dx/dt = A x + B u` from sample to sample, with `u` held."""
    n, m = B.shape
    transition = scipy.linalg.expm(np.block([[A, B], [np.zeros((m, n + m))]]) * dt)
    return transition[:n, :n], transition[:n, n:]


def independent_parts(A: Array) -> Indices:
    """For each state, the number of the group of states that act on one another."""
    coupled = (A != 0) | (A.T != 0) | np.eye(len(A), dtype=np.bool_)
    if coupled.all(axis=0).any():  # as in most reactors, which then need no more of scipy
        return np.zeros(len(A), dtype=np.intp)
    return scipy.sparse.csgraph.connected_components(coupled, directed=False)[1].astype(np.intp)


@dataclass(frozen=True)
class SampledPlant:
    """A plant from sample to sample, with its dead times kept out of the state.

    Input j of `core` is the plant's input number `sources[j]`, as it was `lags[j]` samples earlier.
    """

    core: Discrete
    sources: Indices
    lags: Indices
    input_count: int

    def response(self, angles: Array, radius: float = 1.0) -> Complex:
        """By angle, measurement and input. The angles are in radians per sample."""
        A, B, C, D = self.core
        log_z = np.log(radius) + 1j * angles
        response = np.zeros((len(angles), len(C), self.input_count), dtype=np.complex128)
        lags, which = np.unique(self.lags, return_inverse=True)
        shifts = np.exp(-log_z[:, None] * lags)

        def add(rows: Indices, taps: Indices, part: Complex | Array) -> None:
            for column, tap in enumerate(taps):
                response[:, rows, self.sources[tap]] += part[..., column] * shifts[:, [which[tap]]]

        add(np.arange(len(C)), direct := np.flatnonzero(D.any(axis=0)), D[:, direct])
        # Paths have states of their own, and many small systems are solved faster than one large.
        labels = independent_parts(A)
        for states in (np.flatnonzero(labels == label) for label in set(labels.tolist())):
            b, c = B[states], C[:, states]
            rows, taps = np.flatnonzero(c.any(axis=1)), np.flatnonzero(b.any(axis=0))
            part = Discrete(A[np.ix_(states, states)], b[:, taps], c[rows], np.zeros(()))
            add(rows, taps, part.response(angles, radius))
        return response

    def line_lengths(self) -> Indices:
        """How many earlier values of each input act on the plant."""
        lengths = np.zeros(self.input_count, dtype=np.intp)
        np.maximum.at(lengths, self.sources, self.lags)
        return lengths

    @cached_property
    def with_delay_states(self) -> Discrete:
        """The same system, with a state for each earlier value of an input."""
        A, B, C, D = self.core
        lengths, inputs = self.line_lengths(), self.input_count
        total, firsts = int(lengths.sum()), np.cumsum(lengths) - lengths
        # Rows of `pick` choose among the earlier values, followed by the present ones.
        pick = np.eye(total + inputs)
        present = total + np.arange(inputs)
        earlier = firsts[self.sources] + self.lags - 1
        taps = pick[np.where(self.lags > 0, earlier, present[self.sources])]
        previous = np.arange(total) - 1
        previous[firsts[lengths > 0]] = present[lengths > 0]
        top = np.block([[A, B @ taps], [np.zeros((total, len(A))), pick[previous]]])
        bottom = np.hstack([C, D @ taps])
        n = len(A) + total
        return Discrete(top[:, :n], top[:, n:], bottom[:, :n], bottom[:, n:])


def sample_linearization(
    linear: Linearization, input_count: int, sample_time_s: float, extra_delay_s: float = 0.0
) -> SampledPlant:
    """Exact behind a zero-order hold, also where a dead time is no whole number of samples.

    A value held from `d` samples and `θ` ago acts for `dt − θ`, and the one before it for `θ`
    (Åström and Wittenmark). A sample is taken just before anything new acts.
    """
    A, B, C, D = linear.A, linear.B, linear.C, linear.D
    delays_s = np.array(linear.delays_s) + extra_delay_s
    if (longest_s := delays_s.max(initial=0.0)) > MAX_DELAY_SAMPLES * sample_time_s:
        raise CheckFailedError(
            f"a dead time of {longest_s:g} s is past the limit of {MAX_DELAY_SAMPLES:,} samples "
            "that can be analysed; lengthen sample_time_s"
        )
    whole = np.floor((delays_s + TIME_TOLERANCE_S) / sample_time_s).astype(np.intp)
    parts_s = delays_s - whole * sample_time_s
    Ad, Bd = hold_equivalent(A, B, sample_time_s / linear.time_unit_s)
    newer = Bd.copy()
    labels = independent_parts(A)
    for j in np.flatnonzero(parts_s > TIME_TOLERANCE_S):
        states = np.flatnonzero(np.isin(labels, labels[B[:, j] != 0]))
        dt = (sample_time_s - parts_s[j]) / linear.time_unit_s
        _, column = hold_equivalent(A[np.ix_(states, states)], B[states, j, None], dt)
        newer[states, j] = column[:, 0]
    Bd, Dd = np.hstack([newer, Bd - newer]), np.hstack([np.zeros_like(D), D])
    used = Bd.any(axis=0) | Dd.any(axis=0)
    sources, lags = np.array(linear.sources * 2, dtype=np.intp), np.append(whole, whole + 1)
    core = Discrete(Ad, Bd[:, used], C, Dd[:, used])
    return SampledPlant(core, sources[used], lags[used], input_count)


def sample_with_delays(
    plant: Plant,
    point: OperatingPoint,
    measured: Sequence[str],
    sample_time_s: float,
    extra_delay_s: float = 0.0,
) -> SampledPlant:
    linear = plant.linearization(*point)
    rows = [measurement_index(plant, name) for name in measured]
    A, B, C = linear.A, linear.B, linear.C[rows]
    # A part that is neither driven nor measured, such as another loop's tank, is not in the loop.
    labels = independent_parts(A)
    kept = np.isin(labels, labels[B.any(axis=1) | C.any(axis=0)])
    linear = linear._replace(A=A[np.ix_(kept, kept)], B=B[kept], C=C[:, kept], D=linear.D[rows])
    return sample_linearization(linear, len(plant.inputs), sample_time_s, extra_delay_s)


def sample_plant(
    plant: Plant, point: OperatingPoint, measured: Sequence[str], sample_time_s: float
) -> Discrete:
    """With any dead time as states, which suits a short one."""
    return sample_with_delays(plant, point, measured, sample_time_s).with_delay_states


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


class Stability(NamedTuple):
    is_stable: bool
    radius: float | None
    """The spectral radius, unless the dead times are too long to compute it."""


def stability(plant: SampledPlant, controller: Discrete) -> Stability:
    """By eigenvalues where the dead times are short, and by Nyquist's criterion beyond."""
    if plant.line_lengths().sum() > _MOST_DELAY_STATES:
        return Stability(unstable_poles(plant, controller) == 0, None)
    radius = spectral_radius(plant.with_delay_states, controller)
    return Stability(radius < 1, radius)


def unstable_poles(plant: SampledPlant, controller: Discrete) -> int:
    """How many the closed loop has, from the turns of its characteristic function."""
    return _nyquist(plant, controller)[0]


def _nyquist(plant: SampledPlant, controller: Discrete) -> tuple[int, Array]:
    poles = np.append(np.linalg.eigvals(plant.core.A), np.linalg.eigvals(controller.A))
    # Each of these is divided out: a zero close beside it would hide both turns from the grid.
    # The other poles are well inside the circle, and add no turn.
    poles = poles[1 - np.abs(poles) < 1e-6 + _LIGHT_DAMPING * np.abs(np.angle(poles))]

    def log_of(angles: Array) -> Complex:
        sign, size = np.linalg.slogdet(_return_difference(plant, controller, angles, _INSIDE))
        factors = 1 - poles / (_INSIDE * np.exp(1j * angles))[:, None]
        return np.asarray(size + 1j * np.angle(sign) + np.log(factors).sum(axis=1))

    step = min(_DELAY_PHASE_STEP, 2 / plant.input_count) / max(plant.lags.max(initial=0), 10)
    angles = np.union1d(np.geomspace(1e-11, np.pi, 400), np.arange(0, np.pi, step))
    return count_zeros_outside(lambda angles: _in_batches(log_of, angles), angles)


def _in_batches(function: Callable[[Array], NDArray[Any]], angles: Array) -> NDArray[Any]:
    """A long dead time takes more angles than there is memory for their matrices."""
    batches = np.array_split(angles, 1 + len(angles) // _ANGLES_AT_ONCE)
    return np.concatenate([function(batch) for batch in batches])


def _return_difference(
    plant: Discrete | SampledPlant, controller: Discrete, angles: Array, radius: float = 1.0
) -> Complex:
    loop = controller.response(angles, radius) @ plant.response(angles, radius)
    return np.asarray(np.eye(loop.shape[-1]) - loop)


def peak_sensitivity(plant: Discrete | SampledPlant, controller: Discrete) -> float:
    """Ms: the largest sensitivity of any one loop, opened at the plant's input."""

    def magnitudes(angles: Array) -> Array:
        sensitivity = np.linalg.inv(_return_difference(plant, controller, angles))
        return np.asarray(np.abs(np.diagonal(sensitivity, axis1=1, axis2=2)).max(axis=1))

    angles = _FREQUENCIES
    if isinstance(plant, SampledPlant) and plant.lags.max(initial=0) > _SHORT_DELAY:
        _, finer = _nyquist(plant, controller)  # a dead time makes a peak in each of its turns
        angles = np.union1d(angles, finer[finer > 1e-8])
    # A sharp peak falls between the points of the grid, so look again around the highest.
    highest = int(np.argmax(_in_batches(magnitudes, angles)))
    around = angles[max(highest - 1, 0) : highest + 2]
    return float(np.max(magnitudes(np.geomspace(around[0], around[-1], _POINTS_AT_THE_PEAK))))


def covered_delays_s(design: DesignHeader) -> list[float]:
    """The delays, beyond the model's own, at which a certificate requires a stable loop."""
    stated = np.linspace(0, design.extra_delay_s, _POINTS_PER_DELAY).tolist()
    return sorted({*stated, design.allowed_delay_s})


def check_local_stability(
    design: DesignHeader,
    model: Plant,
    controller_at: Callable[[OperatingPoint], Discrete],
    points: Sequence[tuple[dict[str, float], OperatingPoint]] = (),
) -> Findings:
    """Require a stable loop all over the design's region, at each of the delays that it covers.

    The controller's inputs are ordered as `design.needed_measurements`. A law gives the `points`
    of the region itself if the set-points alone do not fix its outputs.
    """
    found: list[Findings] = []
    analysed: Discrete | None = None
    for setpoints, point in points or operating_points(design, model):
        where = ", ".join(f"{name} = {value:g}" for name, value in setpoints.items())
        controller = controller_at(point)
        if not (model.is_linear and analysed and all(map(np.array_equal, analysed, controller))):
            found.append(check_covered_delays(design, model, point, controller, where))
        analysed = controller
        _require_reachable(design, point, where)
    return worst_of(found)


def check_covered_delays(
    design: DesignHeader, model: Plant, point: OperatingPoint, controller: Discrete, where: str
) -> Findings:
    """Require a stable loop at one operating point, which `where` names."""
    radii, peaks = [], []
    for delay_s in covered_delays_s(design):
        plant = sample_with_delays(
            model, point, design.needed_measurements, design.sample_time_s, delay_s
        )
        is_stable, radius = stability(plant, controller)
        if not is_stable:
            raise CheckFailedError(_instability(design, where, delay_s, radius))
        radii.append(radius)
        if delay_s in (0, design.extra_delay_s):
            peaks.append(peak_sensitivity(plant, controller))
    findings = {} if None in radii else {"spectral_radius": max(r or 0.0 for r in radii)}
    findings["peak_sensitivity"] = max(peaks)
    return findings | ({COVERED_DELAY: design.allowed_delay_s} if design.extra_delay_s else {})


def worst_of(found: Sequence[Findings]) -> Findings:
    """The largest value of each figure that all of them have."""
    shared = [name for name in found[0] if all(name in findings for findings in found)]
    return {name: max(findings[name] for findings in found) for name in shared}


def operating_points(
    design: DesignHeader, model: Plant
) -> Iterator[tuple[dict[str, float], OperatingPoint]]:
    """A grid of many set-points is vast, so a linear model gets the corners that try its inputs."""
    if not (model.is_linear and len(design.setpoints) > _MOST_ON_A_GRID):
        for at in setpoint_grid(design.setpoints):
            with advising(_NO_REST):
                point = operating_point(model, at)
            yield at, point
        return
    lows = {name: low for name, (low, _) in design.setpoints.items()}
    base = operating_point(model, lows)
    raised = [operating_point(model, lows | {n: high}) for n, (_, high) in design.setpoints.items()]
    x_moves = np.array([point.x - base.x for point in raised])
    u_moves = np.array([point.u - base.u for point in raised])
    for is_high in np.vstack([u_moves.T > 0, u_moves.T < 0]):
        corner = zip(design.setpoints.items(), is_high.tolist(), strict=True)
        point = OperatingPoint(base.x + is_high @ x_moves, base.u + is_high @ u_moves)
        yield {name: ends[end] for (name, ends), end in corner}, point


def _instability(design: DesignHeader, where: str, delay_s: float, radius: float | None) -> str:
    words = f"the loop sampled every {design.sample_time_s:g} s is unstable at {where}"
    if delay_s:
        amount = f"{delay_s:g} s of further" if design.extra_delay_s else "one sample of"
        words += f" with {amount} delay"
    evidence = f"its spectral radius is {radius:.6g}" if radius else "it fails Nyquist's criterion"
    return f"{words}: {evidence}; change the gains or sample_time_s, or narrow `setpoints`"


def _require_reachable(design: DesignHeader, point: OperatingPoint, where: str) -> None:
    """The loop cannot rest where its limits forbid, however stable the linearization is there."""
    for (name, (low, high)), needed in zip(design.outputs.items(), point.u.tolist(), strict=True):
        if not low <= needed <= high:
            raise CheckFailedError(
                f"holding {where} takes {name} = {needed:.4g}, outside the design's limits of "
                f"{low:g} to {high:g}; widen `outputs`, or narrow `setpoints`"
            )
