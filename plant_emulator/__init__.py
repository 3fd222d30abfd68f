"""The reactor emulator: a `Process` without I/O, and the OPC UA server around it."""
