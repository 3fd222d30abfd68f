import math

import numpy as np
import pytest
import scipy.linalg

from reactor_core.errors import CheckFailedError
from reactor_core.numerics import find_root, newton
from reactor_core.numerics.exponential import expm1


def test_newton_stays_on_the_branch_of_its_guess():
    # A full first step from here would land four roots away.
    assert find_root(np.sin, np.array([1.5]), np.ones(1)) == pytest.approx([0], abs=1e-12)


def test_an_unknown_of_infinite_scale_moves_in_one_step():
    root = np.array([0.05, 1e6])
    found = newton(lambda x: (x - root, np.eye(2)), np.zeros(2), np.array([1, np.inf]))
    assert found == pytest.approx(root)


def test_newton_names_the_error_of_a_model_that_leaves_its_domain():
    def model(x):
        if x[0] < 0:
            raise ValueError("the level is below the outlet")
        return np.array([math.sqrt(x[0]) + 1])

    with pytest.raises(CheckFailedError, match=r"no solution.*below the outlet"):
        find_root(model, np.array([0.25]), np.ones(1))


@pytest.mark.parametrize("size", [1e-3, 1, 10])
def test_exponentials_agree_with_scipy(size):
    stack = size * np.random.default_rng(1).normal(size=(20, 4, 4))
    expected = scipy.linalg.expm(stack)
    errors = np.abs(expm1(stack) + np.eye(4) - expected).max(axis=(1, 2))
    assert (errors < 1e-11 * np.abs(expected).max(axis=(1, 2))).all()
