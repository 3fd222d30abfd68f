"""Fitting models to data, without I/O."""
