"""The plant without I/O or a clock: true state, sensors, actuators, faults, watchdog, trips."""
