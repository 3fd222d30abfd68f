"""A PI whose gain grows with the error: calm near the set-point, firm away from it."""

from reactorloop import Law, Schema


class Gains(Schema):
    kp: float
    ti_s: float
    doubling_error: float
    """The error at which the gain is twice `kp`."""


class ErrorSquaredPi(Law):
    """For one measurement and one output. Its state is the last weighted error."""

    gains_schema = Gains

    def start(self, sample):
        # As if the error had always been this, so that the first step brings no kick.
        return self._weighted_error(sample)

    def step(self, state, sample):
        (output,) = self.design.outputs
        error = self._weighted_error(sample)
        move = self.gains.kp * (error - state + error * self.interval_s(sample) / self.gains.ti_s)
        # Moving on from the last command, which the loop has limited, is the anti-windup.
        return error, {output: sample.outputs[output] + move}

    def _weighted_error(self, sample):
        (name,) = self.design.setpoints
        error = sample.setpoints[name] - sample.measurements[name]
        return error * (1 + abs(error) / self.gains.doubling_error)
