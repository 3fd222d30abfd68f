"""FMI 2, co-simulation: dy/dt = (u + load − y) / lag. It fails above y = 3."""

from math import exp

from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real
from pythonfmu.enums import Fmi2Status


class Lag2(Fmi2Slave):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.u, self.load, self.y, self.lag = 1.0, 0.0, 1.0, 10.0
        self.register_variable(Real("u", causality=Fmi2Causality.input))
        self.register_variable(Real("load", causality=Fmi2Causality.input))
        self.register_variable(Real("y", causality=Fmi2Causality.output))
        fixed = {"causality": Fmi2Causality.parameter, "variability": Fmi2Variability.fixed}
        self.register_variable(Real("lag", **fixed))

    def do_step(self, current_time, step_size):
        target = self.u + self.load
        self.y = target + (self.y - target) * exp(-step_size / self.lag)
        if self.y > 3:
            self.log("the tank overflows", Fmi2Status.error)
        return self.y <= 3
