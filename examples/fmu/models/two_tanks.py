"""The source of TwoTanks.fmu: a pump fills one tank, which drains through a second.

The constants are made up. Any tool that exports FMI 2 or 3 can take the place of this file.
"""

from math import ceil, sqrt

from pythonfmu import Fmi2Causality, Fmi2Initial, Fmi2Slave, Fmi2Variability, Real

STEP_S = 0.05


class TwoTanks(Fmi2Slave):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.pump, self.leak = 2.0, 0.0  # L/s, into the upper tank and out of the lower
        self.upper, self.lower = 1.0, 1.0  # m
        self.area = 60.0  # L per metre of level
        for name in ("pump", "leak"):
            self.register_variable(Real(name, causality=Fmi2Causality.input))
        for name in ("upper", "lower"):
            self.register_variable(
                Real(name, causality=Fmi2Causality.output, initial=Fmi2Initial.exact)
            )
        self.register_variable(
            Real("area", causality=Fmi2Causality.parameter, variability=Fmi2Variability.fixed)
        )

    def do_step(self, current_time, step_size):
        steps = ceil(step_size / STEP_S)
        rise = step_size / steps / self.area
        for _ in range(steps):
            between, out = 2 * sqrt(self.upper), 2 * sqrt(self.lower)  # Torricelli's law
            self.upper = max(self.upper + rise * (self.pump - between), 0.0)
            self.lower = max(self.lower + rise * (between - out - self.leak), 0.0)
        return True
