"""The name under which users' plants import the stiff integrator."""

from reactor_core.numerics.stiff import stiff_step

__all__ = ["stiff_step"]
