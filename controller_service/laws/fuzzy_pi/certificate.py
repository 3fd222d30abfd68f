"""Near zero error a rule table is a PI controller, with other gains on either side of zero."""

from itertools import product
from typing import NamedTuple

import numpy as np

from controller_service.design import Certificate, Design
from controller_service.law import Findings
from controller_service.laws.fuzzy_pi.gains import FuzzyLoop, FuzzyPiGains
from controller_service.toolbox.sampled import (
    Discrete,
    check_local_stability,
    covered_delays_s,
    peak_sensitivity,
    sample_with_delays,
    stability,
)
from reactor_core.errors import CheckFailedError
from reactor_core.models.analysis import OperatingPoint
from reactor_core.plant import Plant

LOCAL_STABILITY = Certificate(
    claim="sampled_local_stability",
    statement=(
        "At zero error each rule table has one slope on either side of each input. For every "
        "combination of these slopes, the sampled loop, linearized on the nominal model, is stable "
        "on a grid over the valid set-points, with and without one sample of delay. Switching "
        "between the slopes, saturation, large steps and further learning are not covered."
    ),
)


class PiGains(NamedTuple):
    """The move is `proportional Δe + integral e`."""

    proportional: float
    integral: float


def equivalent_gains(loop: FuzzyLoop) -> list[PiGains]:
    """One for each quadrant of the error and its change, without repeats."""
    centres, table, zero = loop.rules.centres, loop.rules.conclusions, loop.rules.zero
    sides = (zero - 1, zero + 1)
    proportional = {table[side][zero] / centres[side] / loop.change_scale for side in sides}
    integral = {table[zero][side] / centres[side] / loop.error_scale for side in sides}
    return [
        PiGains(loop.move_scale * p, loop.move_scale * i)
        for p, i in product(sorted(proportional), sorted(integral))
    ]


def check_slopes(design: Design, gains: FuzzyPiGains, model: Plant) -> Findings:
    """The findings are those of the least stable combination at each set-point."""
    by_loop = [equivalent_gains(loop) for loop in gains.loops]
    for loop, quadrants in zip(gains.loops, by_loop, strict=True):
        # Its pole at 1 could be rounded to just inside the unit circle.
        if any(pi.integral == 0 for pi in quadrants):
            raise CheckFailedError(f"the loop of {loop.measurement} has no integral action")
    controllers = [_linear_controller(gains, choice) for choice in product(*by_loop)]
    if gains.filter_s:
        smoothing = gains.smoothing(design.sample_time_s)
        controllers = [_behind_filter(controller, smoothing) for controller in controllers]

    def least_stable(point: OperatingPoint) -> Discrete:
        measured, dt_s = design.needed_measurements, design.sample_time_s
        delays_s = covered_delays_s(design)
        plants = [sample_with_delays(model, point, measured, dt_s, each) for each in delays_s]

        def instability(controller: Discrete) -> tuple[bool, float]:
            found = [stability(plant, controller) for plant in plants]
            if any(radius is None for _, radius in found):
                return not all(f.is_stable for f in found), peak_sensitivity(plants[-1], controller)
            return False, max(radius or 0.0 for _, radius in found)

        return max(controllers, key=instability)

    return check_local_stability(design, model, least_stable)


def _linear_controller(gains: FuzzyPiGains, loops: tuple[PiGains, ...]) -> Discrete:
    """From measurements to outputs, with an integral as each loop's state."""
    proportional, integral = (np.diag(column) for column in zip(*loops, strict=True))
    decoupler = np.array(gains.decoupler)
    direct = -decoupler @ (proportional + integral)
    return Discrete(np.eye(len(loops)), -integral, decoupler, direct)


def _behind_filter(controller: Discrete, share: float) -> Discrete:
    """The two lags of each measurement become further states."""
    keep, each = 1 - share, np.eye(controller.B.shape[1])
    lags = np.kron([[keep, 0], [share * keep, keep]], each)
    into_lags = np.kron([[share], [share**2]], each)
    smoothed = np.kron([[2, -1]], each)
    A, B, C, D = controller
    return Discrete(
        np.block([[A, B @ smoothed @ lags], [np.zeros((len(lags), len(A))), lags]]),
        np.vstack([B @ smoothed @ into_lags, into_lags]),
        np.hstack([C, D @ smoothed @ lags]),
        D @ smoothed @ into_lags,
    )
