"""The reactor emulator: a `Process` without I/O, and the servers around it."""
