"""The reduced model of two species that react. docs/reactions.md describes it."""

from romocp.reduced.bounded.galerkin import WholeControl
from romocp.reduced.interface import LinearBasis
from romocp.reduced.reactor.model import Reduced

Basis = LinearBasis | WholeControl

__all__ = ["Basis", "Reduced"]
