"""One control loop without I/O: commands in, samples in, records out."""
