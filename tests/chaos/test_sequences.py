"""A few hundred of the fault sequences, and proof that each rule can be found broken."""

import pytest

from tests.chaos.sequences.relapses import RELAPSES, put_back
from tests.chaos.sequences.sequence import violations

pytestmark = pytest.mark.system
RARE = (1512, 2346, 3096, 7185)
"""An experiment's output returns after a dropped or refused write, but not after the watchdog."""


def test_no_sequence_breaks_a_rule():
    assert violations([*range(250), *RARE]) == {}


@pytest.mark.parametrize("name", RELAPSES)
def test_a_fault_that_is_put_back_is_found(name):
    rule = RELAPSES[name][-1]
    with put_back(name):
        assert any(violations([seed]).get(seed, "").startswith(rule) for seed in range(250))
