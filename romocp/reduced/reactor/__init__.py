"""The reduced model of two species that react. docs/reactions.md describes it."""

from romocp.reduced.interface import LinearBasis as Basis
from romocp.reduced.reactor.model import Reduced

__all__ = ["Basis", "Reduced"]
