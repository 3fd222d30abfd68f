"""An open-loop unstable stirred tank with a cooling jacket: A → B and A → C, both exothermic."""

import math
from collections.abc import Mapping

import numpy as np

from reactor_core.files import Number, Positive
from reactor_core.numerics import Array
from reactor_core.numerics.stiff import stiff_step
from reactor_core.plant import Plant, parameter
from reactor_core.signals import Signal

# The three steady states at the nominal flows and parameters. The middle one is unstable.
_COLD = (4.083926765341, 0.130797896299, 308.411194043959, 304.221020442658)
_MIDDLE = (1.861444500794, 1.011259939285, 338.408012355418, 328.059851331089)
_HOT = (0.331756242718, 0.582480634771, 352.619096621219, 339.353570252748)

_CA = Signal("cA", "kmol/m³", 0.0, 6.0, _MIDDLE[0], "Concentration of the reactant A")
_CB = Signal("cB", "kmol/m³", 0.0, 6.0, _MIDDLE[1], "Concentration of the product B")
_TR = Signal("Tr", "K", 270.0, 450.0, _MIDDLE[2], "Reactor temperature")
_TC = Signal("Tc", "K", 270.0, 450.0, _MIDDLE[3], "Coolant temperature in the jacket")
_SCALE = np.array([signal.span for signal in (_CA, _CB, _TR, _TC)])


class Exothermic(Plant):
    """The cold feed is the fast coolant: cutting it heats the reactor."""

    time_unit_s = 60.0
    max_step_s = 2.0  # trips are checked between steps, so this also bounds how late they act
    states = (_CA, _CB, _TR, _TC)
    inputs = (
        Signal("qr", "m³/min", 0.0, 0.03, 0.015, "Feed flow"),
        Signal("qc", "m³/min", 0.0, 0.02, 0.004, "Coolant flow"),
    )
    measurements = (_TR, _TC)

    Trf: float = parameter(310.0, "K", 280.0, 350.0, "Feed temperature")
    Tcf: float = parameter(288.0, "K", 275.0, 330.0, "Coolant inlet temperature")
    cAf: float = parameter(4.22, "kmol/m³", 0.0, 6.0, "Concentration of A in the feed")
    k10: float = parameter(1.55e11, "1/min", 0.0, 1e12, "Pre-exponential factor of A → B")
    k20: float = parameter(8.55e26, "1/min", 0.0, 1e28, "Pre-exponential factor of A → C")
    U: float = parameter(42.8, "kJ/(m²·min·K)", 0.0, 100.0, "Heat transfer coefficient")

    g1: Positive = 9850.0  # activation temperatures, K
    g2: Positive = 22019.0
    h1: Number = -8.6e4  # reaction enthalpies, kJ/kmol
    h2: Number = -5.5e4
    Vr: Positive = 0.23  # volumes of reactor and jacket, m³
    Vc: Positive = 0.21
    rho_r: Positive = 1020.0  # densities, kg/m³
    rho_c: Positive = 998.0
    cpr: Positive = 4.02  # heat capacities, kJ/(kg·K)
    cpc: Positive = 4.182
    Ah: Positive = 1.51  # area of the jacket, m²

    def rhs(self, x: Array, u: Array) -> Array:
        cA, cB, Tr, Tc = x.tolist()
        qr, qc = u.tolist()
        dilution = qr / self.Vr
        to_b = self.k10 * math.exp(-self.g1 / Tr) * cA
        to_c = self.k20 * math.exp(-self.g2 / Tr) * cA
        released = -(self.h1 * to_b + self.h2 * to_c)  # kJ/(m³·min)
        removed = self.Ah * self.U * (Tr - Tc)  # kJ/min
        heating = (released - removed / self.Vr) / (self.rho_r * self.cpr)
        return np.array(
            [
                dilution * (self.cAf - cA) - to_b - to_c,
                to_b - dilution * cB,
                dilution * (self.Trf - Tr) + heating,
                (qc * (self.Tcf - Tc) + removed / (self.rho_c * self.cpc)) / self.Vc,
            ]
        )

    def outputs(self, x: Array) -> Array:
        return x[2:]

    def step(self, x: Array, u: Array, dt_s: float) -> Array:
        return stiff_step(self.rhs, x, u, dt_s / self.time_unit_s, _SCALE)

    def named_states(self) -> Mapping[str, Array]:
        return {**super().named_states(), "cold": np.array(_COLD), "hot": np.array(_HOT)}
