"""The emulated process: true state, sensors, actuators, watchdog and trips. No I/O, no clock."""

import math
from collections.abc import Callable, Hashable, Iterator

import numpy as np

from plant_emulator.config import PlantSetup
from plant_emulator.process.faults import ActiveFault, Fault
from plant_emulator.process.memory import ProcessMemory
from plant_emulator.process.signal_path import SignalPath
from plant_emulator.process.watchdog import Watchdog
from reactor_core.errors import BadInputError, quote
from reactor_core.numerics import Array, count_steps
from reactor_core.numerics.ramp import Ramp
from reactor_core.plant import Plant, Simulation
from reactor_core.signals import (
    NO_READING,
    TIME_TOLERANCE_S,
    Quality,
    Reading,
    Values,
    by_name,
    check_values,
)

_LEAP_STEPS = 10


class Process:
    """One run of a plant from its start. To reset, make a new one."""

    def __init__(self, setup: PlantSetup) -> None:
        config = self._config = setup.config
        u = np.array(list(setup.start_inputs.values()), dtype=np.float64)
        self.simulation = setup.plant.simulation(setup.start_state, u)
        self.time_s = 0.0
        self.state = self.simulation.x
        """The last one that was finite."""
        self.commands = dict(setup.start_inputs)
        self.watchdog = Watchdog(config.watchdog_s)
        self.trip_reason: str | None = None
        self.failure: str | None = None
        """Why the model could not be integrated further. From then on no reading is good."""
        self._ramps: dict[str, Ramp] = {}
        self._measurement_names = tuple(by_name(self.plant.measurements))
        self._outputs: list[float] = self.simulation.outputs().tolist()
        self._sensors = {
            name: SignalPath(value, config.sensor_stages(name), [config.seed, 0, i])
            for i, (name, value) in enumerate(self.true_values().items())
        }
        inputs = by_name(self.plant.inputs)
        self._actuators = {
            name: SignalPath(value, config.actuator_stages(name), [config.seed, 1, i], inputs[name])
            for i, (name, value) in enumerate(self.commands.items())
        }
        self._paths = [*self._sensors.values(), *self._actuators.values()]
        self._inputs = inputs
        # A leap that fails is undone by putting `x` back, which undoes no other kind of run.
        self._may_leap = not config.trips and type(self.simulation) is Simulation
        self._check_trips()

    @property
    def plant(self) -> Plant:
        """With the parameters as they are now."""
        return self.simulation.plant

    def true_values(self) -> dict[str, float]:
        """What perfect sensors would read."""
        return dict(zip(self._measurement_names, self._outputs, strict=True))

    def readings(self) -> dict[str, Reading]:
        """What the sensors do read."""
        if self.failure:
            return dict.fromkeys(self._sensors, NO_READING)
        readings = {}
        for (name, sensor), value in zip(self._sensors.items(), self._outputs, strict=True):
            shown = sensor.output(value, self.time_s)
            is_good = not sensor.is_bad and (math.isfinite(shown) or sensor.feigns_nan)
            readings[name] = Reading(shown, Quality.GOOD) if is_good else NO_READING
        return readings

    def applied(self) -> dict[str, float]:
        """What acts on the reactor."""
        safe, applied = self._overrides(), dict(self.commands)
        for name, actuator in self._actuators.items():
            if safe or actuator.stages:
                applied[name] = actuator.output(applied[name], self.time_s, safe.get(name))
        return applied

    def write(self, inputs: Values, heartbeat_s: float | None, writer: Hashable) -> None:
        """Accept one request whole, or raise and change nothing."""
        for name, value in inputs.items():
            if name not in self._inputs or not self._inputs[name].contains(value):
                check_values("input", inputs, self.plant.inputs)
        self.watchdog.admit(writer, heartbeat_s, self.time_s)
        if inputs:
            self.commands.update(inputs)
            self.watchdog.tripped = False

    def check_parameters(self, values: Values) -> None:
        """Refuse values that are out of range, or that the plant does not accept together."""
        check_values("parameter", values, self.plant.parameter_signals())
        self.plant.with_parameters(values)

    def set_parameters(self, values: Values, ramp_s: float = 0.0) -> None:
        self.check_parameters(values)
        if not 0 <= ramp_s < math.inf:
            raise BadInputError(f"ramp_s must be 0 or more, not {ramp_s}")
        for name, value in values.items():
            self._ramps[name] = Ramp(self.time_s, ramp_s, getattr(self.plant, name), value)
        self._follow_ramps()

    def rests_at(self, parameter: str, value: float) -> bool:
        return parameter not in self._ramps and getattr(self.plant, parameter) == value

    def inject(self, fault: Fault) -> None:
        fault.check_against(self.plant)
        channel = (self._actuators | self._sensors)[fault.signal]
        value = (self.commands | self.true_values())[fault.signal]
        channel.inject(fault, value, self.time_s, self._overrides().get(fault.signal))

    def faults(self) -> list[ActiveFault]:
        paths = self._sensors | self._actuators
        return [active for path in paths.values() for active in path.faults]

    def clear_fault(self, signal: str, kind: str) -> None:
        if not any((a.fault.signal, a.fault.kind) == (signal, kind) for a in self.faults()):
            raise BadInputError(f"{quote(signal)} has no {quote(kind)} fault")
        (self._sensors | self._actuators)[signal].clear_fault(kind)

    def reset_trip(self) -> None:
        """Release the latch. The safe inputs stay until someone writes others."""
        if cause := self._trip_cause():
            raise BadInputError(f"the trip cannot be reset while its cause remains: {cause}")
        if self.trip_reason:
            self.trip_reason = None
            self._command_safe_inputs()

    def advance_to(self, time_s: float) -> None:
        """Integrate up to this time. The watchdog trips at its deadline exactly."""
        for _ in self.steps_to(time_s):
            pass

    def steps_to(self, time_s: float) -> Iterator[None]:
        """`advance_to`, yielding every few steps so that the caller can do other work."""
        while self.time_s < time_s:
            stop_s = min(time_s, max(self.watchdog.deadline_s, self.time_s))
            steps = count_steps(stop_s - self.time_s, self.plant.max_step_s)
            start_s, duration_s = self.time_s, stop_s - self.time_s
            if duration_s > TIME_TOLERANCE_S:
                for first in range(0, steps, _LEAP_STEPS):
                    last = min(first + _LEAP_STEPS, steps)
                    yield
                    if last - first > 1 and self._leap_to(start_s + duration_s * last / steps):
                        continue
                    for step in range(first + 1, last + 1):
                        self._step_to(start_s + duration_s * step / steps)
                        yield
            self.time_s = stop_s
            if self.watchdog.check(stop_s):
                self._command_safe_inputs()

    def _overrides(self) -> Values:
        """The safe inputs, while a trip applies them."""
        return self._config.safe_inputs if self.trip_reason or self.watchdog.tripped else {}

    def save(self) -> ProcessMemory:
        """It changes nothing, so the run goes on as if it had not been saved."""
        if self.failure:
            raise BadInputError(f"there is nothing to go on from: {self.failure}")
        try:
            plant, simulation = self.plant, self.simulation.save()
        except Exception as error:  # a user's model may raise anything
            raise BadInputError(f"the model's state cannot be saved: {error}") from error
        return ProcessMemory(
            time_s=self.time_s,
            simulation=simulation,
            commands=self.commands,
            parameters={s.name: getattr(plant, s.name) for s in plant.parameter_signals()},
            ramps=dict(self._ramps),
            paths={name: path.save() for name, path in (self._sensors | self._actuators).items()},
            watchdog=self.watchdog.save(),
            trip_reason=self.trip_reason,
        )

    def restore(self, memory: ProcessMemory) -> None:
        """Of a new process, made as the saved one was. If this raises, the process is useless."""
        check_values("input", memory.commands, self.plant.inputs)
        self.check_parameters({name: Ramp(*ramp).target for name, ramp in memory.ramps.items()})
        self.set_parameters(memory.parameters)
        self.time_s, self.trip_reason = memory.time_s, memory.trip_reason
        self.simulation.restore(memory.simulation)
        self.state, self._outputs = self.simulation.x, self.simulation.outputs().tolist()
        self.commands.update(memory.commands)
        self._ramps = {name: Ramp(*ramp) for name, ramp in memory.ramps.items()}
        for name, path in (self._sensors | self._actuators).items():
            path.restore(memory.paths[name])
        self.watchdog.restore(memory.watchdog, self.time_s)

    def _command_safe_inputs(self) -> None:
        """The actuators go on from there too, or a delayed command would act after the trip."""
        self.commands.update(self._config.safe_inputs)
        for name, actuator in self._actuators.items():
            actuator.settle(self.commands[name], self.time_s)

    def _leap_to(self, time_s: float) -> bool:
        """Take several steps at once, if nothing can happen between them and the model holds."""
        if self._ramps or self.failure or not self._may_leap:
            return False
        for path in self._paths:
            if path.has_memory:
                return False
        simulation, u = self.simulation, np.array(list(self.applied().values()), dtype=np.float64)
        try:
            self._integrate(simulation.advance, u, time_s - self.time_s)
        except Exception:  # single steps will find where it fails
            simulation.x = self.state
            return False
        self.time_s = time_s
        return True

    def _step_to(self, time_s: float) -> None:
        dt_s = time_s - self.time_s
        u = np.array(list(self.applied().values()), dtype=np.float64)
        for name, actuator in self._actuators.items():
            if actuator.has_memory:
                safe = self._overrides().get(name)
                actuator.advance(self.commands[name], self.time_s, dt_s, safe)
        for name, sensor in self._sensors.items():
            if sensor.has_memory:
                sensor.advance(self.true_values()[name], self.time_s, dt_s)
        self.time_s = time_s
        if self.failure:
            return
        try:
            self._integrate(self.simulation.step, u, dt_s)
            self._follow_ramps()
            self._check_trips()
        except Exception as error:  # a user's model may raise anything
            self.failure = f"the model failed at {time_s:g} s: {type(error).__name__}: {error}"

    def _integrate(self, move: Callable[[Array, float], None], u: Array, dt_s: float) -> None:
        with np.errstate(all="ignore"):
            move(u, dt_s)
            state, outputs = self.simulation.x, self.simulation.outputs().tolist()
        if not math.isfinite(sum(state.tolist()) + sum(outputs)):
            raise FloatingPointError("a state or an output is no longer finite")
        self.state, self._outputs = state, outputs

    def _follow_ramps(self) -> None:
        if self._ramps:
            values = {name: ramp.at(self.time_s) for name, ramp in self._ramps.items()}
            self.simulation.plant = self.plant.with_parameters(values)
            self._outputs = self.simulation.outputs().tolist()
            self._ramps = {n: ramp for n, ramp in self._ramps.items() if values[n] != ramp.target}

    def _check_trips(self) -> None:
        self.trip_reason = self.trip_reason or self._trip_cause()

    def _trip_cause(self) -> str | None:
        if not self._config.trips:
            return None
        values = self.plant.state_values(self.state) | self.true_values()
        reasons = (trip.reason(values[trip.signal]) for trip in self._config.trips)
        return next(filter(None, reasons), None)
