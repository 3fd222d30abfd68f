"""State equations for paths, each driven by its own input after the gain and the dead time.

A path's stable poles are its own states. Integrators and unstable poles are shared by the paths to
one measurement: kept apart, a load and the input that offsets it would each grow without bound,
and no controller could be shown to hold them.
"""

import cmath
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from reactor_core.errors import BadInputError
from reactor_core.models.transfer.schema import MAX_ORDER, TransferPath
from reactor_core.numerics import Array

_SAME_POLE = 1e-6
_UNDAMPED = 1e-9


class Realization(NamedTuple):
    """`dz/dt = A z + B v`, `y = C z + D v`, in seconds, with an entry of `v` for each path."""

    A: Array
    B: Array
    C: Array
    D: Array
    reached: tuple[NDArray[np.intp], ...]
    """The entries of `z` that each path drives. No other entry acts on them."""


def realize(paths: Sequence[TransferPath], measurements: Sequence[str]) -> Realization:
    blocks: list[Array] = []

    def new_states(poles: list[complex]) -> NDArray[np.intp]:
        first = sum(map(len, blocks))
        blocks.append(_observer_form(poles))
        return first + np.arange(len(poles))

    shared_poles = {
        name: _lasting_poles([p for p in paths if p.to == name]) for name in measurements
    }
    shared = {name: new_states(poles) for name, poles in shared_poles.items()}
    own = [new_states(_stable_poles(path)) for path in paths]
    A = scipy.linalg.block_diag(*blocks)
    B, C = np.zeros((len(A), len(paths))), np.zeros((len(measurements), len(A)))
    D = np.zeros((len(measurements), len(paths)))
    for j, path in enumerate(paths):
        i = measurements.index(path.to)
        D[i, j], B[own[j], j], B[shared[path.to], j] = _fractions(path, shared_poles[path.to])
        C[i, own[j][:1]] = C[i, shared[path.to][:1]] = 1.0
    reached = (np.append(own[j], shared[path.to]) for j, path in enumerate(paths))
    return Realization(A, B, C, D, tuple(reached))


def _is_stable(pole: complex) -> bool:
    return pole.real < -_UNDAMPED * abs(pole)


def _stable_poles(path: TransferPath) -> list[complex]:
    return list(filter(_is_stable, path.poles()))


def _lasting_poles(paths: Sequence[TransferPath]) -> list[complex]:
    """The poles that are not stable, each as often as any one path has it."""
    found: list[complex] = []
    for path in paths:
        found += _without([pole for pole in path.poles() if not _is_stable(pole)], found)
    if len(found) > MAX_ORDER:
        raise BadInputError(
            f"the paths to {paths[0].to} have {len(found)} different integrators and poles that "
            f"are not stable, and the limit is {MAX_ORDER}"
        )
    return found


def _without(poles: list[complex], others: list[complex]) -> list[complex]:
    left = list(poles)
    for other in others:
        if same := [pole for pole in left if cmath.isclose(pole, other, rel_tol=_SAME_POLE)]:
            left.remove(same[0])
    return left


def _monic(poles: list[complex]) -> Array:
    return np.atleast_1d(np.poly(poles)).real.astype(np.float64)


def _rate(poles: list[complex]) -> float:
    """A typical size of the poles, by whose powers the states are scaled to like sizes."""
    sizes = [abs(pole) for pole in poles if pole]
    return float(np.exp(np.mean(np.log(sizes)))) if sizes else 1.0


def _powers(poles: list[complex]) -> Array:
    return _rate(poles) ** np.arange(len(poles), dtype=np.float64)


def _observer_form(poles: list[complex]) -> Array:
    """The matrix A of the canonical form in which the first state is the output."""
    A = _rate(poles) * np.eye(len(poles), k=1)
    A[:, :1] = (-_monic(poles)[1:] / _powers(poles))[:, None]
    return A


def _fractions(path: TransferPath, shared: list[complex]) -> tuple[float, Array, Array]:
    """The path as `D + b/own + c/shared`, with b and c as columns of B for `_observer_form`."""
    numerator, denominator = path.polynomials()
    own = _stable_poles(path)
    foreign = _without(shared, path.poles())
    top = np.convolve(numerator / denominator[0], _monic(foreign))
    bottom = np.convolve(_monic(own), _monic(shared))
    top = np.pad(top, (len(bottom) - len(top), 0))
    direct, rest = float(top[0]), (top - top[0] * bottom)[1:]
    if own and shared:  # b·shared + c·own = rest
        products = [
            scipy.linalg.convolution_matrix(_monic(shared), len(own)),
            scipy.linalg.convolution_matrix(_monic(own), len(shared)),
        ]
        rows = _powers(own + shared)
        rest = np.linalg.solve(np.hstack(products) / rows[:, None], rest / rows)
    return direct, rest[: len(own)] / _powers(own), rest[len(own) :] / _powers(shared)
