"""The string NodeIds of the emulator, which are also the controller's default tag map."""

NAMESPACE = "urn:reactorloop:plant"

TIME = "Status.Time_s"
SPEED = "Status.Speed"
LAG = "Status.Lag_wall_s"
RUN_ID = "Status.RunId"
TRIP = "Status.Trip"
TRIP_REASON = "Status.TripReason"
HEARTBEAT = "Watchdog.Heartbeat"
WATCHDOG_TRIPPED = "Watchdog.Tripped"
WATCHDOG_ARMED = "Watchdog.Armed"
OWNER = "Watchdog.Owner"
LAST_WRITER = "Watchdog.LastWriter"
LAST_WRITE = "Watchdog.LastWrite_s"
DESCRIPTION = "Sim.Description"
FAULTS = "Sim.Faults"
JOURNAL_LENGTH = "Sim.JournalLength"
LAST_REFUSAL = "Sim.LastRefusal"

RESET_TRIP = "ResetTrip"
PAUSE = "Sim.Pause"
RESUME = "Sim.Resume"
RESET = "Sim.Reset"
SET_SPEED = "Sim.SetSpeed"
START = "Sim.Start"
STEP = "Sim.Step"
INJECT_FAULT = "Sim.InjectFault"
CLEAR_FAULTS = "Sim.ClearFaults"
RAMP_PARAMETER = "Sim.RampParameter"
CLEAR_FAULT = "Sim.ClearFault"
SAVE = "Sim.Save"
RESTORE = "Sim.Restore"
READ_JOURNAL = "Sim.ReadJournal"


def measurement(name: str) -> str:
    return f"Measurements.{name}"


def command(name: str) -> str:
    return f"Inputs.{name}"


def applied(name: str) -> str:
    return f"Applied.{name}"


def state(name: str) -> str:
    return f"Sim.States.{name}"


def true_value(name: str) -> str:
    return f"Sim.TrueValues.{name}"


def setpoint(name: str) -> str:
    return f"Sim.Setpoints.{name}"


def parameter(name: str) -> str:
    return f"Sim.Parameters.{name}"


def profile(name: str) -> str:
    return f"Sim.Profiles.{name}"
