"""The controller: a `Loop` without I/O, the process that paces it, and the operator station."""
