"""The real services over OPC UA, with plant time moving only once the controller has answered."""

from controller_service.loop.record import Record
from reactor_core.errors import CheckFailedError
from reactor_core.opcua import plant_tags as ids
from reactor_core.signals import TIME_TOLERANCE_S
from reactorloop.bench.controller import private_controller
from reactorloop.bench.emulator_process import private_emulator
from reactorloop.bench.plan import Plan
from reactorloop.bench.remote import PATIENCE_WALL_S, Call, calls_for, look_at
from reactorloop.bench.timeline import SampleClock, Timeline
from reactorloop.bench.trace import Trace, TraceRecorder


async def run_lockstep(plan: Plan) -> Trace:
    clock, recorder, timeline = SampleClock(), TraceRecorder(), Timeline(plan.events)
    duration_s = plan.scenario.file.duration_s
    async with private_emulator(plan.plant.config, plan.scenario.rig) as (url, plant, folder):
        await plant.call(*calls_for(timeline.due(0.0)))
        # More patient than we are, so that it is never the controller that gives up.
        async with private_controller(plan, url, folder, 2 * PATIENCE_WALL_S) as desk:
            while True:
                time_s = clock.time_s
                record = _the_sample(await desk.new_records(), time_s)
                look = await look_at(plant, plan.plant.plant)
                recorder.add(time_s, record, look.true, look.applied)
                next_s = clock.tick(plan.sample_time_s(record.design))
                if next_s >= duration_s - TIME_TOLERANCE_S:
                    return recorder.finish(duration_s)
                events = timeline.due(next_s)
                for event in events:
                    await desk.carry_out(event)
                # One request, or the controller could take its sample between step and events.
                await plant.call(Call(ids.STEP, (next_s - time_s,)), *calls_for(events))


def _the_sample(records: list[Record], time_s: float) -> Record:
    """Anything but one sample at this time means that the run has left the offline one."""
    for record in records:
        if record.time_s is None:
            raise CheckFailedError(f"lockstep was lost at {time_s:g} s: {record.reason}")
    times = [record.time_s or 0.0 for record in records]
    if len(times) > 1 or abs(times[0] - time_s) > TIME_TOLERANCE_S:
        raise CheckFailedError(f"lockstep was lost at {time_s:g} s: the loop sampled at {times}")
    return records[0]
