"""PID control of one or more loops, with an optional static decoupler."""
