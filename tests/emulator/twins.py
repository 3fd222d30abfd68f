"""A paused plant and its restored twin, driven alike."""

from plant_emulator.process.faults import Fault
from plant_emulator.service import LiveProcess


def paused(setup):
    return LiveProcess(setup, 1.0, paused=True)


def drive(live, samples, step_s=0.1):
    """All that clients would see, as text: that tells -0.0 from 0.0, and equates NaN with NaN."""
    process, seen = live.process, []
    for sample in range(samples):
        list(live.step(step_s))
        signal = process.plant.inputs[0]
        live.write("a PLC", {signal.name: signal.nominal + 0.01 * signal.span * (sample % 5)}, {})
        seen.append((process.time_s, process.readings(), process.applied(), process.state.tolist()))
    return repr(seen)


def assert_goes_on_alike(live, setup, step_s=0.1):
    saved, copy = live.save(), paused(setup)
    copy.restore(saved)
    signal = setup.plant.measurements[0].name
    for each in (live, copy):
        each.process.inject(Fault(signal=signal, kind="noise", std=0.1, for_s=5 * step_s))
    assert drive(copy, 15, step_s) == drive(live, 15, step_s)
    assert copy.run_id != live.run_id
