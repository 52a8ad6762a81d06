"""PRESB, the preconditioner for square blocks of Axelsson and co-workers."""

import numpy as np

from romocp.arrays import Array
from romocp.truth.balanced import Balanced
from romocp.truth.iteration import Method, PreconditionedGmres
from romocp.truth.linear.amg import amg


def presb(balanced: Balanced, *, cycles: int = 1) -> Method:
    """GMRES with the inverse of [[S, A'], [A, -(S + A + A')]], from a solve with A + S and its transpose.

    Where observation and coupling both equal S, the eigenvalues lie between 1/2 and 1. Otherwise S is their
    mean, and the count grows as the regularization falls.
    """
    blocks, size = balanced.blocks, balanced.size
    shift = blocks.observation if blocks.matched else (blocks.observation + blocks.coupling) / 2
    forward = amg(blocks.operator + shift, cycles, upwind=not blocks.symmetric)
    backward = forward if blocks.symmetric else forward.transposed

    def precondition(loads: Array) -> Array:
        difference = forward(loads[:size] + loads[size:])
        adjoint = backward(loads[:size] - shift @ difference)
        return np.concatenate([difference + adjoint, adjoint])

    return PreconditionedGmres(balanced, precondition)
