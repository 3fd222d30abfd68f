"""A tubular reactor: A → B → C in a bundle of tubes, cooled from the shell.

The state vector holds cA, cB, Tr, Tw and Tc of each cell in turn, from the reactant's inlet on.
A batch of runs adds a last axis to the state, to the input and to any of the parameters.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field

from reactor_core.errors import BadInputError
from reactor_core.numerics import Array, count_steps
from reactor_core.numerics.relaxation import relax
from reactor_core.plant import Plant, parameter
from reactor_core.signals import Signal, Values, check_values

_TUBES, _LENGTH = 1200, 8.0  # m
_BORE, _OUTSIDE, _SHELL_BORE = 0.02, 0.024, 1.0  # m
_REACTANT_HEAT, _WALL_HEAT, _COOLANT_HEAT = 985 * 4.05, 7800 * 0.71, 998 * 4.18  # kJ/(m³·K)
_K10, _K20 = 5.61e16, 1.128e18  # 1/s
_E1, _E2 = 13477.0, 15290.0  # K
_H1, _H2 = 5.8e4, 1.8e4  # kJ/kmol, released

_REACTANT_AREA = _TUBES * math.pi * _BORE**2 / 4
_WALL_AREA = _TUBES * math.pi * (_OUTSIDE**2 - _BORE**2) / 4
_COOLANT_AREA = math.pi * (_SHELL_BORE**2 - _TUBES * _OUTSIDE**2) / 4

_CELLS = 50
"""The default, and the most cells for which a step of `max_step_s` is stable."""
_STIFF_ABOVE = 384.0
"""K. Near 390 K the first reaction is too fast for a whole step."""
_OVERHEATING_FLOW = 0.2

_CA = Signal("cA", "kmol/m³", 0.0, 3.0, 0.6962, "Concentration of the reactant A at the outlet")
_CB = Signal("cB", "kmol/m³", 0.0, 3.0, 2.0003, "Concentration of the product B at the outlet")
_TR = Signal("Tr", "K", 273.0, 400.0, 327.683, "Temperature of the reactant at the outlet")
_TW = Signal("Tw", "K", 273.0, 400.0, 309.812, "Temperature of the wall at the outlet")
_TC = Signal("Tc", "K", 273.0, 400.0, 311.879, "Temperature of the coolant where it leaves")
_TR_MAX = Signal("Tr_max", "K", 273.0, 400.0, 332.063, "Temperature of the reactant's hot spot")
_PROFILES = tuple(
    Signal(s.name, s.unit, s.low, s.high, s.nominal, f"{what} in each cell, from the inlet on")
    for s, what in (
        (_CA, "Concentration of A"),
        (_CB, "Concentration of B"),
        (_TR, "Temperature of the reactant"),
        (_TW, "Temperature of the wall"),
        (_TC, "Temperature of the coolant"),
    )
)
_FIELDS = len(_PROFILES)
_TERMS = _FIELDS + 6
_MINUS_E = np.array([-_E1, -_E2])

Cooling = Literal["counter-current", "co-current"]


@dataclass(frozen=True, eq=False)
class _Coefficients:
    """The matrix of `_Balances` without coolant flow, and its change per unit of that flow."""

    still: Array
    per_flow: Array


class TubularReactor(Plant):
    """Five balances by the method of lines, with first-order upwind differences."""

    max_step_s = 0.05
    bandwidth = _FIELDS
    states = (_CA, _CB, _TR, _TW, _TC, _TR_MAX)
    profiles = _PROFILES
    inputs = (Signal("qc", "m³/s", 0.02, 0.70, 0.2768, "Flow of the coolant"),)
    measurements = (
        _CB,
        Signal("T", "K", 273.0, 400.0, 328.952, "Mean temperature of the reactant"),
        Signal("qr", "m³/s", 0.0, 0.5, 0.2, "Flow of the reactant"),
    )

    cells: int = Field(_CELLS, strict=True, ge=5, le=1000)
    cooling: Cooling = "counter-current"
    qr: float = parameter(0.2, "m³/s", 0.08, 0.40, "Flow of the reactant")
    cA0: float = parameter(2.85, "kmol/m³", 0.0, 3.0, "Concentration of A in the feed")
    Tr0: float = parameter(323.0, "K", 283.0, 328.0, "Temperature of the feed")
    Tc0: float = parameter(293.0, "K", 278.0, 303.0, "Temperature of the coolant at its inlet")
    U1: float = parameter(2.8, "kJ/(m²·s·K)", 0.0, 4.0, "Heat transfer from reactant to wall")
    U2: float = parameter(2.56, "kJ/(m²·s·K)", 0.0, 4.0, "Heat transfer from wall to coolant")

    def rhs(self, x: Array, u: Array) -> Array:
        balances = _Balances(self, x, u)
        return balances.as_state(balances.rates(np.empty_like(balances.fields)))

    def outputs(self, x: Array) -> Array:
        y = np.empty((3, *x.shape[1:]))
        y[0], y[1], y[2] = x[1 - _FIELDS], x[2::_FIELDS].sum(axis=0) / self.cells, self.qr
        return y

    def step(self, x: Array, u: Array, dt_s: float) -> Array:
        return self.advance(x, u, dt_s)

    def advance(self, x: Array, u: Array, duration_s: float) -> Array:
        steps = count_steps(duration_s, self.max_step_s * min(1.0, _CELLS / self.cells))
        balances = _Balances(self, x, u)
        return balances.as_state(balances.integrate(duration_s / steps, steps))

    def nominal_state(self) -> Array:
        return self.named_states()["steady"]

    def named_states(self) -> Mapping[str, Array]:
        """Those of the nominal parameters, so that a scenario's model error acts from time 0."""
        named = _named_states(self.cells, self.cooling)
        return {name: x.copy() for name, x in named.items()}

    def state_scale(self) -> Array:
        return np.tile([signal.span for signal in self.profiles], self.cells)

    def state_values(self, x: Array) -> dict[str, float]:
        cA, cB, Tr, Tw, Tc = x[-_FIELDS:].tolist()
        if self.cooling == "counter-current":
            Tc = float(x[_FIELDS - 1])
        hottest = float(x[2::_FIELDS].max())
        return {"cA": cA, "cB": cB, "Tr": Tr, "Tw": Tw, "Tc": Tc, "Tr_max": hottest}

    def profile_values(self, x: Array) -> dict[str, Array]:
        return {signal.name: x[i::_FIELDS].copy() for i, signal in enumerate(self.profiles)}

    def state_from(self, values: Values) -> Array:
        """The steady state, in which each value that is not the steady one fills the whole tube."""
        check_values("state", values, self.states)
        x = self.nominal_state()
        steady = self.state_values(x)
        changed = {name for name, value in values.items() if value != steady[name]}
        if "Tr_max" in changed and "Tr" not in changed:
            raise BadInputError("Tr_max follows from the profile of Tr; set Tr instead")
        for i, signal in enumerate(self.profiles):
            if signal.name in changed:
                x[i::_FIELDS] = values[signal.name]
        return x

    @functools.cached_property
    def _coefficients(self) -> _Coefficients:
        qr, U1, U2 = np.broadcast_arrays(self.qr, self.U1, self.U2)
        inner, outer = _TUBES * math.pi * _BORE * U1, _TUBES * math.pi * _OUTSIDE * U2
        b1, b2 = inner / (_REACTANT_AREA * _REACTANT_HEAT), inner / (_WALL_AREA * _WALL_HEAT)
        b3, b4 = outer / (_WALL_AREA * _WALL_HEAT), outer / (_COOLANT_AREA * _COOLANT_HEAT)
        v = qr / _REACTANT_AREA * self.cells / _LENGTH
        h1, h2 = _H1 * _K10 / _REACTANT_HEAT, _H2 * _K20 / _REACTANT_HEAT
        # fmt: off
        rows = (
            # cA  cB  Tr       Tw        Tc   upstream     reactions
            (-v,  0,  0,       0,        0,   v, 0, 0, 0,  -_K10, 0),
            (0,   -v, 0,       0,        0,   0, v, 0, 0,  _K10,  -_K20),
            (0,   0,  -v - b1, b1,       0,   0, 0, v, 0,  h1,    h2),
            (0,   0,  b2,      -b2 - b3, b3,  0, 0, 0, 0,  0,     0),
            (0,   0,  0,       b4,       -b4, 0, 0, 0, 0,  0,     0),
        )
        # fmt: on
        still = np.empty((*qr.shape, _FIELDS, _TERMS))
        for i, j in np.ndindex(_FIELDS, _TERMS):
            still[..., i, j] = rows[i][j]
        per_flow = np.zeros((_FIELDS, _TERMS))
        per_flow[4, [4, 8]] = np.array([-1, 1]) / _COOLANT_AREA * self.cells / _LENGTH
        return _Coefficients(still, per_flow)


class _Balances:
    """The balances as one matrix product for each run, since numpy's cost is mostly per call.

    They are linear in eleven terms: the five fields; the upstream values of cA, cB, Tr and Tc; and
    `exp(−E1/Tr) cA` and `exp(−E2/Tr) cB`. Arrays are indexed by term, run (if any) and cell.
    """

    def __init__(self, plant: TubularReactor, x: Array, u: Array) -> None:
        self._shape, runs = x.shape, x.shape[1:]
        terms = np.empty((_TERMS, *runs, plant.cells))
        self.fields = terms[:_FIELDS]
        self._to_state_order = (2, 0, 1) if runs else (1, 0)
        self.fields.transpose(self._to_state_order)[...] = x.reshape(-1, _FIELDS, *runs)
        coefficients = plant._coefficients
        self._matrix = coefficients.still + u[0, ..., None, None] * coefficients.per_flow
        self._by_run = terms.swapaxes(0, -2)
        self._concentrations, self._Tr, self._reactions = terms[:2], terms[2], terms[9:]
        self._minus_e = _MINUS_E[:, None, None] if runs else _MINUS_E[:, None]
        terms[5, ..., 0], terms[6, ..., 0], terms[7, ..., 0] = plant.cA0, 0.0, plant.Tr0
        if plant.cooling == "counter-current":
            coolant, terms[8, ..., -1] = (terms[8, ..., :-1], terms[4, ..., 1:]), plant.Tc0
        else:
            coolant, terms[8, ..., 0] = (terms[8, ..., 1:], terms[4, ..., :-1]), plant.Tc0
        self._shifts = (terms[5:8, ..., 1:], terms[:3, ..., :-1]), coolant

    def rates(self, out: Array) -> Array:
        """The time derivative of `fields`."""
        for upstream, neighbour in self._shifts:
            upstream[...] = neighbour
        reactions = np.divide(self._minus_e, self._Tr, self._reactions)
        np.exp(reactions, reactions)
        reactions *= self._concentrations
        np.matmul(self._matrix, self._by_run, out.swapaxes(0, -2))
        return out

    def integrate(self, dt_s: float, steps: int) -> Array:
        """Classical Runge-Kutta in place, so that a batch stays in the processor's cache."""
        x = self.fields.copy()
        total, k = np.empty_like(x), np.empty_like(x)
        self._matrix *= dt_s / 2  # so that `rates` gives the change over half a step
        for _ in range(steps):
            if self._Tr.max() > _STIFF_ABOVE:
                self._matrix /= 2
                self._step(x, total, k)
                self._step(x, total, k)
                self._matrix *= 2
            else:
                self._step(x, total, k)
        return x

    def _step(self, x: Array, total: Array, k: Array) -> None:
        stage = self.fields
        np.add(x, self.rates(total), stage)
        np.add(x, self.rates(k), stage)
        total += k
        total += k
        self.rates(k)
        k += k
        np.add(x, k, stage)
        total += k
        total += self.rates(k)
        total *= 1 / 3
        x += total
        stage[...] = x

    def as_state(self, fields: Array) -> Array:
        return fields.transpose(self._to_state_order).reshape(self._shape)


@functools.lru_cache(maxsize=8)
def _named_states(cells: int, cooling: Cooling) -> dict[str, Array]:
    plant = TubularReactor(cells=cells, cooling=cooling)
    feed = np.tile([plant.cA0, 0.0, plant.Tr0, (plant.Tr0 + plant.Tc0) / 2, plant.Tc0], cells)

    def settled(u: Array) -> Array:
        return relax(lambda x: plant.rhs(x, u), feed, plant.state_scale(), bandwidth=_FIELDS)

    steady, overheated = settled(plant.nominal_input()), settled(np.array([_OVERHEATING_FLOW]))
    return {"nominal": steady, "steady": steady, "feed": feed, "overheated": overheated}
