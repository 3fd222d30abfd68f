"""A stirred tank of water, heated through an electric element. The constants are made up."""

import numpy as np

from reactorloop import Plant, Signal, parameter

WATER = Signal("T", "°C", low=0.0, high=100.0, nominal=50.0, description="Water temperature")
ELEMENT = Signal("Te", "°C", low=0.0, high=200.0, nominal=65.0, description="Element temperature")
POWER = Signal("P", "kW", low=0.0, high=120.0, nominal=60.0, description="Heating power")


class Heater(Plant):
    max_step_s = 0.5  # a tenth of the element's time constant
    states = (WATER, ELEMENT)
    inputs = (POWER,)
    measurements = (WATER,)

    # These may change while the plant runs: in scenarios, in sweeps and over OPC UA.
    T0: float = parameter(20.0, "°C", 0.0, 40.0, "Feed temperature")
    flow: float = parameter(2.0, "kW/K", 0.5, 4.0, "Feed flow times its specific heat")
    UA: float = parameter(4.0, "kW/K", 1.0, 6.0, "Conductance from element to water")

    # These are fixed at the start. Heat capacities, in kJ/K.
    water: float = 200.0
    element: float = 20.0

    def rhs(self, x, u):
        T, Te = x
        heat = self.UA * (Te - T)
        return np.array(
            [(self.flow * (self.T0 - T) + heat) / self.water, (u[0] - heat) / self.element]
        )

    def outputs(self, x):
        return x[:1]
