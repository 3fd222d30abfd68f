"""Gain-adaptive sliding mode on a statically equivalent output, after Chen and Peng."""
