"""Making a basis of sparse functions that may depend on each other."""

import numpy as np
from scipy import linalg, sparse

from romocp.arrays import Indices, Sparse
from romocp.multiscale.patches import Block, dense_columns, summed
from romocp.truth.linear.factors import diagonal_lu

_LOCAL_DISTANCE = 1e-5
_GLOBAL_DISTANCE = 1e-5


def orthogonalised(functions: Sparse, groups: Indices) -> Sparse:
    """An orthogonal basis for each group of columns, which have much the same support."""
    functions, order = functions.tocsc(), np.argsort(groups, kind="stable")
    blocks, count = [], 0
    for own in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        nodes, values = dense_columns(functions[:, own].T)
        if len(nodes):
            values = values[values.any(axis=1)].T
            basis, triangle, _ = linalg.qr(
                values / np.linalg.norm(values, axis=0), mode="economic", pivoting=True
            )
            basis = basis[:, abs(triangle.diagonal()) > _LOCAL_DISTANCE]
            peaks = basis[abs(basis).argmax(axis=0), np.arange(basis.shape[1])]
            blocks.append(Block(nodes, count + np.arange(basis.shape[1]), basis / peaks))
            count += basis.shape[1]
    return summed(blocks, (functions.shape[0], count))


def independent(functions: Sparse) -> Indices:
    """Columns that span what all do.

    A pivot of the Gram matrix is the squared distance of a column from those eliminated before it.
    """
    gram = (functions.T @ functions).tocsr()
    used = np.flatnonzero(gram.diagonal() > 0)
    if not len(used):
        return used
    unit = sparse.diags_array(gram.diagonal()[used] ** -0.5)
    factors = diagonal_lu(unit @ gram[used][:, used] @ unit + 1e-14 * sparse.eye_array(len(used)))
    return used[factors.U.diagonal()[factors.perm_c] > _GLOBAL_DISTANCE**2]
