"""The emulator's `Process` and the controller's `Loop`, joined by a plain loop with no waiting."""

from controller_service.loop.commands import WrongModeError
from controller_service.loop.loop import Loop
from controller_service.loop.record import Scan
from plant_emulator.process.process import Process
from reactor_core.errors import BadInputError, CheckFailedError
from reactor_core.signals import TIME_TOLERANCE_S
from reactorloop.bench.plan import Plan
from reactorloop.bench.scenario import Event, refused
from reactorloop.bench.timeline import SampleClock, Timeline, next_sample
from reactorloop.bench.trace import Trace, TraceRecorder


def run_offline(plan: Plan) -> dict[str, Trace]:
    """Each loop's trace, by its name."""
    process, on_plant = Process(plan.plant), Timeline(plan.plant_events)
    loops = {name: Loop(own.setup, own.settings, own.start) for name, own in plan.loops.items()}
    commands = {name: Timeline(own.later_events) for name, own in plan.loops.items()}
    clocks = {name: SampleClock() for name in loops}
    recorders = {name: TraceRecorder() for name in loops}
    duration_s = plan.scenario.file.duration_s
    time_s, due = next_sample(clocks)
    while time_s < duration_s - TIME_TOLERANCE_S:
        process.advance_to(time_s)
        if process.failure:
            raise CheckFailedError(process.failure)
        for event in on_plant.due(time_s):
            _disturb(process, event)
        scan, records = _scan(process, time_s), {}
        for name in due:
            for event in commands[name].due(time_s):
                _command(loops[name], event)
            record = records[name] = loops[name].step(scan)
            process.write(record.outputs if record.drives_plant else {}, time_s, writer=__name__)
        true = process.true_values() | process.plant.state_values(process.state)
        for name, record in records.items():
            recorders[name].add(time_s, record, true, process.applied())
            clocks[name].tick(loops[name].design.sample_time_s)
        time_s, due = next_sample(clocks)
    return {name: recorder.finish(duration_s) for name, recorder in recorders.items()}


def _scan(process: Process, time_s: float) -> Scan:
    return Scan(
        time_s,
        process.readings(),
        process.applied(),
        process.commands,
        trip_reason=process.trip_reason,
        watchdog_tripped=process.watchdog.tripped,
    )


def _disturb(process: Process, event: Event) -> None:
    if event.parameters:
        process.set_parameters(event.parameters, event.ramp_s)
    if event.fault:
        process.inject(event.fault)
    if event.reset_trip:
        try:
            process.reset_trip()
        except BadInputError as error:
            raise refused(event, error) from None


def _command(loop: Loop, event: Event) -> None:
    if command := event.command:
        try:
            loop.command(command)
        except WrongModeError as error:
            raise refused(event, error) from None
