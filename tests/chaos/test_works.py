"""One loop among many fails, and the others go on."""

import pytest

from tests.chaos.works import KINDS, LOOPS, campaign_on

pytestmark = pytest.mark.system


@pytest.mark.parametrize(
    ("loops", "kinds", "judges_time"),
    [
        (5, ["one-refused-valve", "one-hanging-law"], False),
        pytest.param(LOOPS, KINDS, True, marks=pytest.mark.reference),
    ],
)
def test_a_fault_of_one_loop_costs_the_others_nothing(tmp_path, loops, kinds, judges_time):
    with campaign_on(tmp_path, 1, loops, judges_time) as campaign:
        found = {kind: campaign.inject(kind).violations for kind in kinds}
    assert found == {kind: [] for kind in kinds}
