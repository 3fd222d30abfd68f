"""Multivariable PI output feedback with a guaranteed cost over ranges of plant parameters."""
