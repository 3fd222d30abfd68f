"""The routes that start, show and end a set-point program."""

from typing import Annotated

from fastapi import APIRouter, Body

from controller_service.loop.commands import Command
from controller_service.loop.program import Program, Segment
from controller_service.station.program import ProgramStatus
from controller_service.station.proxy import LoopProxy
from controller_service.station.rest.loops import NO_SUCH_LOOP, REFUSALS, NamedLoop, only_parameters
from controller_service.station.rest.problems import Caller

_EXAMPLE = {"segments": [{"to": {"cB": 1.15}, "ramp_s": 120, "hold_s": 300, "band": 0.01}]}

router = APIRouter(prefix="/loops/{loop}/program", tags=["programs"])


class ProgramRequest(Program, defer_build=False):
    pass


class ProgramInfo(ProgramStatus):
    segments: tuple[Segment, ...]


def _info(proxy: LoopProxy) -> ProgramInfo:
    segments = proxy.settings.program.segments if proxy.settings.program else ()
    return ProgramInfo(segments=segments, **dict(ProgramStatus.of(proxy)))


@router.get("", responses=NO_SUCH_LOOP)
async def get_program(proxy: NamedLoop) -> ProgramInfo:
    """The latest, which may be over. Without one, there are no segments."""
    return _info(proxy)


@router.put("", responses=REFUSALS, dependencies=only_parameters())
async def set_program(
    proxy: NamedLoop, actor: Caller, program: Annotated[ProgramRequest, Body(examples=[_EXAMPLE])]
) -> ProgramInfo:
    """Start a program from the working set-points, in place of any other. It runs only in auto."""
    await proxy.submit(Command(program=Program(segments=program.segments)), actor)
    return _info(proxy)


@router.delete("", responses=REFUSALS)
async def end_program(proxy: NamedLoop, actor: Caller) -> ProgramInfo:
    """End and remove the program, if there is one. The set-points stay where they have come to."""
    await proxy.submit(Command(end_program=True), actor)
    return _info(proxy)
