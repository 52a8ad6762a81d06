"""The constants that the error bound takes from the energy norm of an affine system."""

from romocp.reduction.energy import Coercivity

__all__ = ["Coercivity"]
