"""The tags and methods of the emulator, derived from a plant's signals."""

from reactor_core.access import Role
from reactor_core.opcua import plant_tags as ids
from reactor_core.opcua.catalog import Argument, Catalog, DataType, Method, Variable
from reactor_core.plant import Plant

_DOUBLE, _BOOLEAN, _STRING = DataType.DOUBLE, DataType.BOOLEAN, DataType.STRING

_STATUS_TAGS = (
    Variable(ids.TIME, _DOUBLE, "Plant time since the start of this run", unit="s"),
    Variable(ids.SPEED, _DOUBLE, "Plant seconds per wall second; 0 while paused", unit="s/s"),
    Variable(ids.LAG, _DOUBLE, "How far the integration is behind the wall clock", unit="s"),
    Variable(ids.RUN_ID, _STRING, "New at each start and reset"),
    Variable(ids.TRIP, _BOOLEAN, "A process trip is latched and the safe inputs apply"),
    Variable(ids.TRIP_REASON, _STRING, "What tripped; empty if nothing did"),
    Variable(ids.HEARTBEAT, _DOUBLE, "Plant time of the sample answered", Role.OPERATOR, unit="s"),
    Variable(ids.WATCHDOG_TRIPPED, _BOOLEAN, "The heartbeat stopped and the safe inputs apply"),
)

_METHODS = (
    Method(
        ids.RESET_TRIP,
        "Release a process trip whose cause has gone",
        folder="Status",
        caller=Role.OPERATOR,
    ),
    Method(ids.PAUSE, "Stop plant time"),
    Method(ids.RESUME, "Let plant time run"),
    Method(ids.RESET, "Begin a new run from the rig's start, keeping speed and pause"),
    Method(
        ids.START,
        "Reset, with changes to the rig's start for this one run",
        (Argument("json", _STRING, 'Such as {"state": {"T": 330}, "seed": 2}'),),
    ),
    Method(
        ids.SET_SPEED,
        "Change how fast plant time runs",
        (Argument("speed", _DOUBLE, "Plant seconds per wall second"),),
    ),
    Method(ids.STEP, "Advance a paused plant", (Argument("seconds", _DOUBLE, "Plant seconds"),)),
    Method(
        ids.INJECT_FAULT,
        "Put a fault on a sensor or an actuator",
        (Argument("json", _STRING, 'Such as {"signal": "T", "kind": "bad", "for_s": 3}'),),
    ),
    Method(ids.CLEAR_FAULTS, "End every fault"),
    Method(
        ids.RAMP_PARAMETER,
        "Move a parameter to a new value at a steady rate",
        (
            Argument("name", _STRING, "As under Sim.Parameters"),
            Argument("value", _DOUBLE, "Where it ends"),
            Argument("ramp_s", _DOUBLE, "Plant seconds that it takes"),
        ),
    ),
)


def plant_catalog(plant: Plant) -> Catalog:
    parameters = plant.parameter_signals()
    tags = (
        *(Variable.analog(ids.measurement(s.name), s) for s in plant.measurements),
        *(Variable.analog(ids.command(s.name), s, writer=Role.OPERATOR) for s in plant.inputs),
        *(Variable.analog(ids.applied(s.name), s) for s in plant.inputs),
        *_STATUS_TAGS,
        *(Variable.analog(ids.state(s.name), s) for s in plant.states),
        *(Variable.analog(ids.true_value(s.name), s) for s in plant.measurements),
        *(
            Variable.analog(ids.setpoint(s.name), s, writer=Role.ENGINEER)
            for s in plant.measurements
        ),
        *(Variable.analog(ids.parameter(s.name), s, writer=Role.ENGINEER) for s in parameters),
        *(Variable.analog(ids.profile(s.name), s, is_array=True) for s in plant.profiles),
    )
    return Catalog("reactorloop plant emulator", ids.NAMESPACE, tags, _METHODS)
