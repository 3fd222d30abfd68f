"""FMI 3, both interfaces: dy/dt = (u + load − y) / lag."""

from math import exp

from pythonfmu3 import (
    Float64,
    Fmi3Causality,
    Fmi3Initial,
    Fmi3Slave,
    Fmi3Variability,
    ModelExchange,
)


class Lag3(Fmi3Slave, ModelExchange):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.time, self.y, self.rate, self.u, self.load, self.lag = 0.0, 1.0, 0.0, 1.0, 0.0, 10.0
        self.twice = 2.0
        smooth = {"variability": Fmi3Variability.continuous}
        fixed = {"causality": Fmi3Causality.parameter, "variability": Fmi3Variability.fixed}
        output = {"causality": Fmi3Causality.output, **smooth}
        for variable in (
            Float64("time", causality=Fmi3Causality.independent, **smooth),
            Float64("y", start=1, initial=Fmi3Initial.exact, **output),
            Float64("rate", causality=Fmi3Causality.local, derivative=1, **smooth),
            Float64("u", causality=Fmi3Causality.input, **smooth),
            Float64("load", causality=Fmi3Causality.input, **smooth),
            Float64("lag", **fixed),
            Float64("twice", getter=lambda: 2 * self.u, **output),
        ):
            self.register_variable(variable)

    def get_continuous_state_derivatives(self):
        return [(self.u + self.load - self.y) / self.lag]

    def do_step(self, current_time, step_size):
        target = self.u + self.load
        self.y = target + (self.y - target) * exp(-step_size / self.lag)
        return True
