"""The reduced models of problems with bounds. docs/constraints.md describes them.

With bounds on a few actuators alone, the model is that of the problem without bounds, whose amplitudes now
solve a small quadratic program. All other problems have a `Galerkin` model.
"""

from romocp.reduced import stationary
from romocp.reduced.bounded.amplitudes import Amplitudes
from romocp.reduced.bounded.galerkin import Galerkin, WholeControl
from romocp.reduced.interface import LinearBasis

Reduced = stationary.Reduced | Amplitudes | Galerkin
Basis = LinearBasis | WholeControl
