"""The exothermic stirred tank of Seborg, Edgar, Mellichamp and Doyle, at its unstable point."""

import numpy as np

from reactorloop import Plant, Signal, parameter, stiff_step

# The nominal values are from `reactorloop trim . --set T=350`. All their digits count:
# until a controller connects, a rounding error doubles every 15 s.
REACTANT = Signal(
    "cA", "mol/L", low=0, high=1, nominal=0.500017011, description="Concentration of A"
)
REACTOR = Signal("T", "K", low=280, high=520, nominal=350, description="Reactor temperature")
COOLANT = Signal(
    "Tc", "K", low=250, high=350, nominal=300.0017011, description="Coolant temperature"
)


class Cstr(Plant):
    time_unit_s = 60  # the rates are per minute
    max_step_s = 0.5
    states = (REACTANT, REACTOR)
    inputs = (COOLANT,)
    measurements = (REACTOR,)

    cAf: float = parameter(1.0, "mol/L", 0.5, 1.1, "Concentration of A in the feed")
    Tf: float = parameter(350.0, "K", 320.0, 380.0, "Feed temperature")
    dilution: float = parameter(1.0, "1/min", 0.5, 1.5, "Flow over volume, q/V")
    UA: float = parameter(2.092, "1/min", 1.0, 3.0, "Heat transfer to the coolant, UA/VρCp")

    k0: float = 7.2e10  # 1/min
    activation: float = 8750.0  # E/R, in K
    heat: float = 209.2  # −ΔH/ρCp, in K·L/mol

    def rhs(self, x, u):
        cA, T = x
        rate = self.k0 * np.exp(-self.activation / T) * cA
        cooling = self.UA * (T - u[0])
        return np.array(
            [
                self.dilution * (self.cAf - cA) - rate,
                self.dilution * (self.Tf - T) + self.heat * rate - cooling,
            ]
        )

    def outputs(self, x):
        return x[1:]

    def step(self, x, u, dt_s):
        """A runaway is stiff."""
        return stiff_step(self.rhs, x, u, dt_s / self.time_unit_s, self.state_scale())
