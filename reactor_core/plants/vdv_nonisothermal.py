"""The Van de Vusse reactor with an energy balance: A → B → C and 2A → D, at constant cooling."""

import math

import numpy as np

from reactor_core.numerics import Array
from reactor_core.plant import Plant, parameter
from reactor_core.signals import Signal

_K10 = 1.287e12  # 1/h, for A → B and for B → C
_K30 = 9.043e9  # L/(mol·h)
_THETA1, _THETA3 = 9758.3, 8560.0  # K
_DH1, _DH2, _DH3 = 4.2, -11.0, -41.85  # kJ/mol
_HEAT_CAPACITY = 0.9342 * 3.01  # kJ/(L·K)
_HEAT_INPUT = -451.509  # kJ/(L·h)

# The model errors act on deviations from Chen and Peng's reference point.
_REFERENCE_CA, _REFERENCE_FLOW = 1.25, 19.5218

# That point is rounded. The nominal values are the exact steady state at its flow.
_CA = Signal("cA", "mol/L", 0.0, 8.0, 1.249997242765, "Concentration of the reactant A")
_CB = Signal("cB", "mol/L", 0.0, 3.0, 0.900000055901, "Concentration of the product B")
_T = Signal("T", "K", 320.0, 500.0, 407.15000611976, "Temperature of the reactor")


class NonIsothermalVanDeVusse(Plant):
    time_unit_s = 3600.0
    max_step_s = 1.0
    states = (_CA, _CB, _T)
    inputs = (
        Signal("d", "1/h", 10.0, 40.0, _REFERENCE_FLOW, "Dilution rate: feed flow over volume"),
    )
    measurements = states

    cA0: float = parameter(5.0, "mol/L", 0.0, 8.0, "Concentration of A in the feed")
    T0: float = parameter(403.15, "K", 360.0, 430.0, "Temperature of the feed")
    ef: float = parameter(0.0, "1/h", -1.0, 1.0, "Model error: a side reaction of A")
    eg: float = parameter(0.0, "", -1.0, 1.0, "Model error: in the effect of the flow")
    d1: float = parameter(0.0, "mol/(L·h)", -5.0, 5.0, "Load on the balance of B")
    d2: float = parameter(0.0, "K/h", -100.0, 100.0, "Load on the energy balance")
    kappa: float = parameter(1.0, "", 0.0, 2.0, "Factor on all three rate constants")

    def rhs(self, x: Array, u: Array) -> Array:
        cA, cB, T = x.tolist()
        (d,) = u.tolist()
        k1 = self.kappa * _K10 * math.exp(-_THETA1 / T)
        k3 = self.kappa * _K30 * math.exp(-_THETA3 / T)
        r1, r2, r3 = k1 * cA, k1 * cB, k3 * cA * cA
        heat = _HEAT_INPUT - _DH1 * r1 - _DH2 * r2 - _DH3 * r3
        flow_error = self.eg * (d - _REFERENCE_FLOW)
        return np.array(
            (
                d * (self.cA0 - cA) - r1 - r3 - self.ef * (cA - _REFERENCE_CA) + flow_error,
                -d * cB + r1 - r2 + self.d1 + flow_error,
                d * (self.T0 - T) + heat / _HEAT_CAPACITY + self.d2 + flow_error,
            )
        )

    def outputs(self, x: Array) -> Array:
        return x
