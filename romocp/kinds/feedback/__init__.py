"""Linear-quadratic regulators, from a mesh or from matrices."""

from romocp.kinds.feedback.discretisation import Discretisation

__all__ = ["Discretisation"]
