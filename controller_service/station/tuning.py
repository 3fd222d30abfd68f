"""The slow checks before gains or designs change. They run beside the station's event loop."""

import asyncio
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from controller_service.designs.loading import certify
from controller_service.law import LoadedDesign
from controller_service.loop.setup import LoopSetup
from controller_service.loop.tuning import Tuned, tuned_law
from reactor_core.errors import BadInputError, CheckFailedError, located

ResultT = TypeVar("ResultT")

# One thread, since loops share their designs' models, and a model may keep hidden state.
_CHECKER = ThreadPoolExecutor(1, "certificates")


async def checked(check: Callable[[], ResultT]) -> ResultT:
    """For the one who asked, a certificate that does not hold is a bad value."""
    try:
        return await asyncio.get_running_loop().run_in_executor(_CHECKER, check)
    except CheckFailedError as error:
        raise BadInputError(str(error)) from None


def certify_tuned(setup: LoopSetup, tuned: Mapping[str, Tuned]) -> dict[str, LoadedDesign]:
    """These designs with their live gains, and their certificates made anew."""
    designs = {}
    for name in tuned:
        with located(f"the design {name!r} with the live gains"):
            designs[name] = certify(tuned_law(setup, tuned, name))
    return designs
