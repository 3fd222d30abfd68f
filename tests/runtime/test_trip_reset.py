"""The pulse that resets a trip, on a server that is not ours."""

import asyncio

import pytest

from controller_service.config import TagMap
from controller_service.runtime.trip_reset import end_broken_pulse, reset_trip
from reactor_core.link import FLAG
from reactor_core.link.connect import link_opener
from tests.examples.plc import Plc

pytestmark = [pytest.mark.system, pytest.mark.reference]

SPARE = 's="DB1"."Spare;A=B"'


@pytest.fixture(scope="module")
def plc():
    with Plc().running() as plc:
        yield plc


def run(plc, flag, action):
    tags = TagMap(namespace="urn:example:plc", measurements={}, outputs={}, trip_reset=flag)
    address = tags.address(tags.trip_reset)

    async def session():
        async with link_opener(plc.url, "test", 30)() as link:

            async def level():
                return (await link.read((address,)))[address].value

            assert not await link.inspect([], {address: FLAG})
            return await action(link, tags, level)

    return asyncio.run(session())


@pytest.mark.parametrize(
    ("flag", "raised"), [(SPARE, 1), ({"node": SPARE, "scale": -1, "offset": 1}, 0)]
)
def test_the_flag_is_raised_and_lowered_even_if_the_pulse_is_broken_off(plc, flag, raised):
    async def pulse_twice(link, tags, level):
        await end_broken_pulse(link, tags)
        for is_broken in (False, True):
            assert await level() != raised
            pulse = asyncio.create_task(reset_trip(link, tags))
            while await level() != raised:
                assert not pulse.done()
            if is_broken:
                pulse.cancel()
                await end_broken_pulse(link, tags)
            else:
                assert await pulse is None
        assert await level() != raised

    run(plc, flag, pulse_twice)


def test_a_flag_that_may_not_be_written_is_named(plc):
    refusal = run(plc, "s=Dosing.Flow", lambda link, tags, _: reset_trip(link, tags))
    assert refusal.startswith("the plant refuses a write to s=Dosing.Flow: Bad")
