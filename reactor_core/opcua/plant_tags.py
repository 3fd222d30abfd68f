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
