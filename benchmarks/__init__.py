"""Measurements of speed, punctuality and memory: `python -m benchmarks`."""
