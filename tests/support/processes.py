"""Linear processes simulated by scipy, apart from the product's own equations."""

import numpy as np
from scipy import signal

_FINE = 10


def respond(numerator, denominator, delay_s, time_s, inputs):
    """From rest, at evenly spaced times. The delay is rounded to a tenth of their interval."""
    fine_s = (time_s[1] - time_s[0]) / _FINE
    held = np.repeat(inputs - inputs[0], _FINE)
    delayed = np.concatenate([np.zeros(round(delay_s / fine_s)), held])[: len(held)]
    b, a, _ = signal.cont2discrete((numerator, denominator), fine_s)
    return signal.lfilter(b[0], a, delayed)[::_FINE]
