"""The isothermal Van de Vusse reactor: A → B → C and 2A → D in a stirred tank."""

from typing import ClassVar

import numpy as np

from reactor_core.numerics import Array, Floats, rk4_on_floats
from reactor_core.plant import Plant, parameter
from reactor_core.signals import Signal

_CA = Signal("cA", "mol/L", 0.0, 20.0, 3.0, "Concentration of the reactant A")
_CB = Signal("cB", "mol/L", 0.0, 5.0, 105 / 94, "Concentration of the product B")
_CC = Signal("cC", "mol/L", 0.0, 20.0, 1225 / 376, "Concentration of the by-product C")
_CD = Signal("cD", "mol/L", 0.0, 10.0, 21 / 16, "Concentration of the by-product D")


class VanDeVusse(Plant):
    """The two balances that matter to control."""

    time_unit_s = 60.0
    max_step_s = 0.6
    states: ClassVar[tuple[Signal, ...]] = (_CA, _CB)
    inputs = (Signal("d", "1/min", 0.0, 3.0, 4 / 7, "Dilution rate: feed flow over volume"),)
    measurements = (_CB,)

    cA0: float = parameter(10.0, "mol/L", 0.0, 20.0, "Concentration of A in the feed")
    k1: float = parameter(5 / 6, "1/min", 0.0, 10.0, "Rate constant of A → B")
    k2: float = parameter(5 / 3, "1/min", 0.0, 10.0, "Rate constant of B → C")
    k3: float = parameter(1 / 6, "L/(mol·min)", 0.0, 2.0, "Rate constant of 2A → D")

    def rhs(self, x: Array, u: Array) -> Array:
        return np.array(self._main_balances(x[0], x[1], u[0]))

    def rhs_of_rows(self, x: Array, u: Array) -> Array:
        is_own = type(self).rhs is VanDeVusse.rhs
        return self.rhs(x.T, u.T).T if is_own else super().rhs_of_rows(x, u)

    def step(self, x: Array, u: Array, dt_s: float) -> Array:
        """On floats, for the observers, unless a derived plant has another `rhs`."""
        if type(self).rhs is not VanDeVusse.rhs or x.ndim > 1:
            return super().step(x, u, dt_s)
        return np.array(rk4_on_floats(self._rates, x.tolist(), u.tolist(), dt_s / self.time_unit_s))

    def _rates(self, x: Floats, u: Floats) -> Floats:
        return self._main_balances(x[0], x[1], u[0])

    def outputs(self, x: Array) -> Array:
        return x[1:2]

    def _main_balances(self, cA: float, cB: float, d: float) -> tuple[float, float]:
        return (
            d * (self.cA0 - cA) - self.k1 * cA - self.k3 * (cA * cA),
            -d * cB + self.k1 * cA - self.k2 * cB,
        )


class VanDeVusseWithByproducts(VanDeVusse):
    """The whole reactor. C and D act on nothing, so designs leave them out."""

    states = (_CA, _CB, _CC, _CD)

    def rhs(self, x: Array, u: Array) -> Array:
        cA, cB, cC, cD = x.tolist()
        (d,) = u.tolist()
        byproducts = (-d * cC + self.k2 * cB, -d * cD + self.k3 * cA**2 / 2)
        return np.array(self._main_balances(cA, cB, d) + byproducts)
