"""The tags and methods of the emulator, derived from a plant's signals."""

from plant_emulator.service import TICK_WALL_S
from plant_emulator.snapshot import MAX_SNAPSHOT_BYTES
from reactor_core.access import Role
from reactor_core.opcua import plant_tags as ids
from reactor_core.opcua.catalog import Argument, Catalog, DataType, Method, Variable
from reactor_core.plant import Plant

_DOUBLE, _BOOLEAN, _STRING = DataType.DOUBLE, DataType.BOOLEAN, DataType.STRING

_STATUS_TAGS = (
    Variable(ids.TIME, _DOUBLE, "Plant time since the start of this run", unit="s"),
    Variable(ids.SPEED, _DOUBLE, "Plant seconds per wall second; 0 while paused", unit="s/s"),
    Variable(ids.LAG, _DOUBLE, "How far the integration is behind the wall clock", unit="s"),
    Variable(ids.RUN_ID, _STRING, "New at each start, reset and restore"),
    Variable(ids.TRIP, _BOOLEAN, "A process trip is latched and the safe inputs apply"),
    Variable(ids.TRIP_REASON, _STRING, "What tripped; empty if nothing did"),
    Variable(ids.HEARTBEAT, _DOUBLE, "Plant time of the sample answered", Role.OPERATOR, unit="s"),
    Variable(ids.WATCHDOG_TRIPPED, _BOOLEAN, "The heartbeat stopped and the safe inputs apply"),
    Variable(ids.WATCHDOG_ARMED, _BOOLEAN, "It will trip unless the heartbeat goes on"),
    Variable(ids.OWNER, _STRING, "The client that holds the inputs; empty if none does"),
    Variable(ids.LAST_WRITER, _STRING, "The client that last wrote inputs in this run"),
    Variable(ids.LAST_WRITE, _DOUBLE, "Plant time of that write; 0 if there was none", unit="s"),
    Variable(ids.DESCRIPTION, _STRING, "JSON: the rig, its signals, trips and kinds of fault"),
    Variable(ids.FAULTS, _STRING, "JSON: the active faults"),
    Variable(ids.JOURNAL_LENGTH, _DOUBLE, "How many entries the journal has been given"),
    Variable(ids.LAST_REFUSAL, _STRING, "The method last refused, and why"),
)

_METHODS = (
    Method(
        ids.RESET_TRIP,
        "Release a process trip whose cause has gone",
        folders=("Status", "Sim"),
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
        ids.CLEAR_FAULT,
        "End one fault",
        (Argument("signal", _STRING, "Its signal"), Argument("kind", _STRING, "Its kind")),
    ),
    Method(ids.SAVE, "Take a snapshot", result=Argument("json", _STRING, "The snapshot")),
    Method(
        ids.RESTORE,
        "Begin a new run from a snapshot, keeping speed and pause",
        (Argument("json", _STRING, "What Sim.Save returned", MAX_SNAPSHOT_BYTES),),
    ),
    Method(
        ids.READ_JOURNAL,
        "What was done to the plant",
        (Argument("first", _DOUBLE, "The number of the first entry wanted, from 0"),),
        caller=Role.VIEWER,
        result=Argument("lines", _STRING, "The next few entries, one JSON object a line"),
    ),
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
    return Catalog(
        "reactorloop plant emulator", ids.NAMESPACE, tags, _METHODS, tick_wall_s=TICK_WALL_S
    )
