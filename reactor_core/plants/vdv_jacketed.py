"""The jacketed Van de Vusse reactor of Chen, Kremling and Allgöwer, run at a low flow."""

from math import exp

import numpy as np

from reactor_core.files import Number, Positive
from reactor_core.numerics import Array, Floats, count_steps, rk4_on_floats
from reactor_core.plant import Plant, parameter
from reactor_core.signals import Signal

_CA = Signal("cA", "mol/L", 0.0, 8.0, 1.2573692746, "Concentration of the reactant A")
_CB = Signal("cB", "mol/L", 0.0, 5.0, 0.8997428517, "Concentration of the product B")
_T = Signal("T", "°C", 0.0, 250.0, 104.1704413922, "Reactor temperature")
_TJ = Signal("Tj", "°C", 0.0, 250.0, 102.7284886421, "Jacket temperature")

_KELVIN = 273.15
_COOLANT_TEMPERATURE = 5.0
_FADE_SPAN = 5.0
"""Cooling fades to nothing over these last kelvins; an ideal sink would pass absolute zero."""
_HOT = 120.0
_KELVINS_PER_SUBSTEP = 3.0
"""Above `_HOT` the reactions outrun a whole step, so it is divided."""


class JacketedVanDeVusse(Plant):
    """A → B → C and 2A → D in a stirred tank with a cooling jacket."""

    time_unit_s = 3600.0
    max_step_s = 9.0
    states = (_CA, _CB, _T, _TJ)
    inputs = (
        Signal("F", "L/h", 0.0, 350.0, 30.0, "Feed flow"),
        Signal("Qk", "kJ/h", -9000.0, 0.0, -1250.0, "Heat flow into the jacket; negative cools"),
    )
    measurements = (_T, _CB)

    cA0: float = parameter(5.09, "mol/L", 0.0, 7.0, "Concentration of A in the feed")
    T0: float = parameter(104.9, "°C", 20.0, 125.0, "Feed temperature")
    k10: float = parameter(1.287e12, "1/h", 0.0, 2e12, "Frequency factor of A → B")
    k20: float = parameter(1.287e12, "1/h", 0.5e12, 2e12, "Frequency factor of B → C")
    k30: float = parameter(9.043e9, "L/(mol·h)", 0.0, 14e9, "Frequency factor of 2A → D")
    dH_AB: float = parameter(4.2, "kJ/mol", 0.0, 8.0, "Enthalpy of A → B")
    dH_BC: float = parameter(-11.0, "kJ/mol", -15.0, 0.0, "Enthalpy of B → C")
    dH_AD: float = parameter(-41.84, "kJ/mol", -45.0, 0.0, "Enthalpy of 2A → D")
    kw: float = parameter(4032.0, "kJ/(h·m²·K)", 0.0, 8000.0, "Heat transfer to the jacket")

    E1: Number = -9758.3  # K
    E2: Number = -9758.3
    E3: Number = -8560.0
    rho: Positive = 0.9342  # kg/L
    Cp: Positive = 3.01  # kJ/(kg·K)
    V: Positive = 10.0  # L
    Aj: Positive = 0.215  # m²
    mj: Positive = 5.0  # kg
    Cpj: Positive = 2.0  # kJ/(kg·K)

    def rhs(self, x: Array, u: Array) -> Array:
        return np.array(self._rates(x.tolist(), u.tolist()))

    def _rates(self, x: Floats, u: Floats) -> Floats:
        (cA, cB, T, Tj), (F, Qk) = x, u
        kelvin = T + _KELVIN
        r1 = self.k10 * exp(self.E1 / kelvin) * cA
        r2 = self.k20 * exp(self.E2 / kelvin) * cB
        r3 = self.k30 * exp(self.E3 / kelvin) * cA * cA
        dilution = F / self.V
        released = -(r1 * self.dH_AB + r2 * self.dH_BC + r3 * self.dH_AD)
        to_jacket = self.kw * self.Aj * (T - Tj)
        if Tj < _COOLANT_TEMPERATURE + _FADE_SPAN:
            Qk *= max(Tj - _COOLANT_TEMPERATURE, 0.0) / _FADE_SPAN
        return (
            dilution * (self.cA0 - cA) - r1 - r3,
            -dilution * cB + r1 - r2,
            dilution * (self.T0 - T) + (released - to_jacket / self.V) / (self.rho * self.Cp),
            (Qk + to_jacket) / (self.mj * self.Cpj),
        )

    def step(self, x: Array, u: Array, dt_s: float) -> Array:
        if not x[2] > _HOT:
            return super().step(x, u, dt_s)
        substeps = 1 + count_steps(_T.clip(x[2]) - _HOT, _KELVINS_PER_SUBSTEP)
        for _ in range(substeps):
            x = super().step(x, u, dt_s / substeps)
        return x

    def advance(self, x: Array, u: Array, duration_s: float) -> Array:
        """On floats, unless the reactor is hot, or a derived plant may have another `rhs`."""
        steps, state, inputs = count_steps(duration_s, self.max_step_s), x.tolist(), u.tolist()
        for _ in range(steps):
            if state[2] > _HOT or type(self) is not JacketedVanDeVusse:
                return super().advance(x, u, duration_s)
            state = rk4_on_floats(self._rates, state, inputs, duration_s / steps / self.time_unit_s)
        return np.array(state)

    def outputs(self, x: Array) -> Array:
        return np.array((x[2], x[1]))
