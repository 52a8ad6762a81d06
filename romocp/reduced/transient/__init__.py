"""The reduced model of a scalar problem in time. docs/time.md derives its bound."""

from romocp.reduced.interface import LinearBasis as Basis
from romocp.reduced.transient.model import Reduced

__all__ = ["Basis", "Reduced"]
