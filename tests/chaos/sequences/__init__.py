"""Seeded fault sequences: the real decision code on a PLC that is only a model."""
