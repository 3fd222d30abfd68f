"""Takagi-Sugeno state feedback with one or two integrators, on an observer."""
