"""Users' plants may import the stiff integrator from here, as well as from `reactorloop`."""

from reactor_core.numerics.stiff import stiff_step

__all__ = ["stiff_step"]
