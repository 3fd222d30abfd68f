"""Trimming: the steady states of a plant at which some inputs and measurements are given."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from reactor_core.errors import BadInputError, CheckFailedError, NoLinearizationError, require_known
from reactor_core.models.analysis import OperatingPoint, input_scale, is_lumped
from reactor_core.numerics import Array, Function, find_root, jacobian, solve_affine
from reactor_core.plant import Plant
from reactor_core.signals import Values, by_name, check_values

_STARTS = 40
_MOST_STATES_SEARCHED = 12
_MOST_UNKNOWNS_FITTED = 40
_SAME = 1e-6
"""In spans: states or measurements this close are the same."""
_MARGINAL = 1e-9
_FIRST_STEPS, _MOST_STEPS = 512, 2**17
_KICK = 1e-3


class SteadyState(NamedTuple):
    states: dict[str, float]
    inputs: dict[str, float]
    measurements: dict[str, float]
    stable: bool
    """Whether the plant returns to it by itself, with the inputs held. An integrator does not."""


class _Given:
    """The unknowns are the states, then one input for each measurement that is given."""

    def __init__(self, plant: Plant, values: Values) -> None:
        inputs, measured = list(by_name(plant.inputs)), list(by_name(plant.measurements))
        self.plant = plant
        self.u = np.array([values.get(signal.name, signal.nominal) for signal in plant.inputs])
        self.rows = [row for row, name in enumerate(measured) if name in values]
        self._targets = np.array([values[measured[row]] for row in self.rows])
        self.free = [k for k, name in enumerate(inputs) if name not in values and self.rows]
        if len(self.free) != len(self.rows):
            left = ", ".join(inputs[k] for k in self.free) or "none"
            raise BadInputError(
                f"each measurement that is set takes one input that is not. Measurements set: "
                f"{', '.join(measured[row] for row in self.rows)}. Inputs left: {left}. "
                f"Set {'more' if len(self.free) > len(self.rows) else 'fewer'} of either"
            )

    def inputs(self, free: Array) -> Array:
        u = self.u.copy()
        u[self.free] = free
        return u

    def misses(self, y: Array) -> Array:
        return np.asarray((y[self.rows] - self._targets) / _spans(self.plant)[self.rows])


def trim(plant: Plant, values: Values) -> list[SteadyState]:
    """Those that are found, nearest to the nominal point first; at least one.

    `values` holds inputs, measurements and parameters. With no measurement among them, the other
    inputs are nominal.
    """
    parameters = by_name(plant.parameter_signals())
    signals = by_name((*plant.inputs, *plant.measurements))
    require_known("input, measurement or parameter", values, signals | parameters)
    # A parameter that is also measured, such as a flow, is set and not solved for.
    check_values("signal", values, (signals | parameters).values())
    plant = plant.with_parameters({n: v for n, v in values.items() if n in parameters})
    if not plant.has_steady_state:
        raise CheckFailedError("the model says that it has no steady state")
    given = _Given(plant, {n: v for n, v in values.items() if n not in parameters})
    with np.errstate(all="ignore"):
        try:
            found = [_describe(plant, point) for point in _solve(given)]
        except NoLinearizationError as reason:
            found = [_run_to_rest(given, reason)]
    if not found:
        raise CheckFailedError(
            "no steady state was found; try other values. "
            "A batch plant can say that it has none, with `has_steady_state = False`"
        )
    within = [each for each in found if not _out_of_reach(plant, each)]
    if not within:
        raise CheckFailedError(f"that steady state takes {_out_of_reach(plant, found[0])}")
    return within


def _out_of_reach(plant: Plant, steady: SteadyState) -> str:
    return " and ".join(
        f"{s.name} = {steady.inputs[s.name]:.6g}, outside its range of {s.low:g} to {s.high:g}"
        for s in plant.inputs
        if abs(s.clip(steady.inputs[s.name]) - steady.inputs[s.name]) > _SAME * s.span
    )


def _spans(plant: Plant) -> Array:
    return np.array([signal.span for signal in plant.measurements], dtype=np.float64)


def _solve(given: _Given) -> list[OperatingPoint]:
    plant, u0 = given.plant, given.u[given.free]
    nominal = np.append(x0 := plant.nominal_state(), u0)
    scale = np.append(plant.state_scale(), input_scale(plant)[given.free])

    def point_of(unknowns: Array) -> OperatingPoint:
        return OperatingPoint(unknowns[: len(x0)], given.inputs(unknowns[len(x0) :]))

    def residual(unknowns: Array) -> Array:
        x, u = point_of(unknowns)
        return np.append(plant.rhs(x, u) / scale[: len(x0)], given.misses(plant.outputs(x)))

    residual(nominal)  # a plant that hides its equations says so here
    if plant.is_linear:
        try:
            return [point_of(solve_affine(residual, nominal, scale))]
        except CheckFailedError as reason:
            raise CheckFailedError(f"there is no steady state, since {reason}") from None
    roots: list[Array] = []
    for start in _starts(plant):
        # A user's equations may leave their domain, such as with the root of a negative level.
        with suppress(CheckFailedError, ArithmeticError, ValueError):
            root, is_isolated = _root(residual, np.append(start, u0), scale)
            is_new = all(np.abs((root - known) / scale).max() > _SAME for known in roots)
            if is_new and (is_isolated or not roots):
                roots.append(root)
    roots.sort(key=lambda root: float(np.linalg.norm((root - nominal) / scale)))
    points = [point_of(root) for root in roots]
    return [point for point in points if _is_in_range(plant, point.x)] or points[:1]


def _starts(plant: Plant) -> Iterator[Array]:
    """The named states, and for a small model points all over the ranges of its states."""
    yield from {x.tobytes(): x for x in plant.named_states().values()}.values()
    if is_lumped(plant) and len(plant.states) <= _MOST_STATES_SEARCHED:
        lows, highs = np.array([(signal.low, signal.high) for signal in plant.states]).T
        yield from np.random.default_rng(0).uniform(lows, highs, (_STARTS, len(lows)))


def _root(residual: Function, start: Array, scale: Array) -> tuple[Array, bool]:
    """And whether it is isolated. With an integrator it is not, and Newton's method fails."""
    try:
        return find_root(residual, start, scale), True
    except CheckFailedError:
        if len(start) > _MOST_UNKNOWNS_FITTED:
            raise

    def scaled(moved: Array) -> Array:
        return residual(start + scale * moved)

    fit = least_squares(scaled, 0 * start, method="lm", max_nfev=200, ftol=1e-14, xtol=1e-14)
    slopes = jacobian(scaled, fit.x, np.ones_like(start))
    if not np.abs(fit.fun).max() <= 1e-11 * max(float(np.abs(slopes).max()), 1e-3):
        raise CheckFailedError("the nearest point is not steady")
    return start + scale * fit.x, bool(np.linalg.cond(slopes) < 1 / _SAME)


def _is_in_range(plant: Plant, x: Array) -> bool:
    values = plant.state_values(x)
    return all(abs(s.clip(values[s.name]) - values[s.name]) <= _SAME * s.span for s in plant.states)


def _describe(plant: Plant, point: OperatingPoint) -> SteadyState:
    """No steady state or its stability depends on a dead time, so `rhs` is enough."""
    x, u = point
    poles = np.linalg.eigvals(jacobian(lambda x: plant.rhs(x, u), x, plant.state_scale()))
    is_stable = bool(np.all(poles.real < -_MARGINAL * np.abs(poles).max(initial=0.0)))
    return _named(plant, x, u, plant.outputs(x), is_stable)


def _named(plant: Plant, x: Array, u: Array, y: Array, is_stable: bool) -> SteadyState:
    inputs = dict(zip(by_name(plant.inputs), u.tolist(), strict=True))
    measurements = dict(zip(by_name(plant.measurements), y.tolist(), strict=True))
    return SteadyState(plant.state_values(x), inputs, measurements, is_stable)


def _run_to_rest(given: _Given, reason: NoLinearizationError) -> SteadyState:
    """Without equations, only a state at which the plant comes to rest by itself can be found."""
    plant, u = given.plant, given.u

    def rest(u: Array, kick: float = 0.0) -> tuple[Array, Array]:
        run, lows = plant.simulation(plant.nominal_state(), u), [s.low for s in plant.inputs]
        kicked = np.clip(u + kick * input_scale(plant), lows, lows + input_scale(plant))
        run.advance(kicked, _FIRST_STEPS * plant.max_step_s)
        steps = _FIRST_STEPS
        while steps < _MOST_STEPS:
            before = run.outputs()
            run.advance(u, steps * plant.max_step_s)
            if np.all(np.abs(run.outputs() - before) < _SAME / 100 * _spans(plant)):
                return run.x, run.outputs()
            steps *= 2
        raise CheckFailedError(
            f"{reason}. So it was run, and it does not come to rest in "
            f"{_MOST_STEPS * plant.max_step_s:g} s; try other inputs, or a longer max_step_s"
        )

    if given.free:
        lows, highs = np.array([(s.low, s.high) for s in plant.inputs])[given.free].T

        def inputs(shares: Array) -> Array:
            return given.inputs(lows + (shares - 1) * (highs - lows))

        def misses(shares: Array) -> Array:
            return given.misses(rest(inputs(shares))[1])

        # From 1 to 2, since the steps of the differences are relative.
        start = 1 + (u[given.free] - lows) / (highs - lows)
        steps = np.full_like(start, 1e-4)
        fit = least_squares(misses, start, bounds=(1, 2), diff_step=steps, gtol=1e-12, max_nfev=30)
        if np.abs(fit.fun).max() > _SAME:
            raise CheckFailedError(
                f"{reason}. So it was run, and no inputs within their ranges brought it to rest "
                "there; the state may be unstable, or out of reach"
            )
        u = inputs(fit.x)
    (x, y), (_, other) = rest(u, _KICK), rest(u, -_KICK)
    if np.any(np.abs(y - other) > _SAME * _spans(plant)):
        raise CheckFailedError(
            f"{reason}. So it was run, and where it comes to rest depends on the way there; "
            "it integrates, or the state is unstable"
        )
    return _named(plant, x, u, y, True)
