"""The emulator's `Process` and the controller's `Loop`, joined by a plain loop with no waiting."""

from controller_service.loop.commands import WrongModeError
from controller_service.loop.loop import Loop
from controller_service.loop.record import Scan
from plant_emulator.process.process import Process
from reactor_core.errors import CheckFailedError
from reactor_core.signals import TIME_TOLERANCE_S
from reactorloop.bench.plan import Plan, is_at_start
from reactorloop.bench.scenario import Event, refused
from reactorloop.bench.timeline import SampleClock, Timeline
from reactorloop.bench.trace import Trace, TraceRecorder


def run_offline(plan: Plan) -> Trace:
    process = Process(plan.plant)
    loop = Loop(plan.loop, plan.settings, plan.start)
    clock, recorder, timeline = SampleClock(), TraceRecorder(), Timeline(plan.events)
    duration_s = plan.scenario.file.duration_s
    while (time_s := clock.time_s) < duration_s - TIME_TOLERANCE_S:
        process.advance_to(time_s)
        if process.failure:
            raise CheckFailedError(process.failure)
        for event in timeline.due(time_s):
            _carry_out(event, process, loop)
        scan = Scan(
            time_s,
            process.readings(),
            process.applied(),
            process.commands,
            trip_reason=process.trip_reason,
            watchdog_tripped=process.watchdog.tripped,
        )
        record = loop.step(scan)
        process.write(record.outputs if record.drives_plant else {}, time_s, writer=loop)
        true = process.true_values() | process.plant.state_values(process.state)
        recorder.add(time_s, record, true, process.applied())
        clock.tick(loop.design.sample_time_s)
    return recorder.finish(duration_s)


def _carry_out(event: Event, process: Process, loop: Loop) -> None:
    if event.parameters:
        process.set_parameters(event.parameters, event.ramp_s)
    if event.fault:
        process.inject(event.fault)
    if (command := event.command) and not is_at_start(event):
        try:
            loop.command(command)
        except WrongModeError as error:
            raise refused(event, error) from None
