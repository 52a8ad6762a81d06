"""The generalised multiscale finite element method (Efendiev, Galvis and Hou).

Around each coarse node, the functions that are harmonic for the medium k form the snapshot space. The
modes are its eigenfunctions for the smallest l in

    integral of k grad(v) . grad(w) = l * integral of k sum_i |grad(chi_i)|^2 v w,

where the chi_i are the multiscale hats. Each mode times its node's hat is a basis function. Every channel
or inclusion that the skeleton cuts gives one l of the order 1 / contrast; the others are of order one.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from romocp.arrays import Array, Indices, Sparse
from romocp.multiscale.coarse import CoarseMesh, entries
from romocp.multiscale.independence import orthogonal_basis
from romocp.multiscale.patches import Block, Patch, dense_columns, distinct, summed
from romocp.multiscale.tasks import LocalProblem, Stage
from romocp.multiscale.unity import harmonic_hats
from romocp.truth.linear.factors import diagonal_lu

_OVERSAMPLING = 0.25  # of an element's width
_SPARE_SNAPSHOTS = 6
_SWEEPS = 2


@dataclass(frozen=True)
class Selection:
    """At least `modes` modes, and all with an eigenvalue below `threshold`."""

    modes: int
    threshold: float


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """The local problem of one coarse node. Arrays run over the nodes of the patch."""

    patch: Patch
    own_cells: int
    """The first cells are the hat's support; the others are the oversampling."""
    hats: Sparse
    node: int
    loaded: Array
    """Whether a node lies on a boundary with a flux. Snapshots are free there, as on the rim."""
    measures: Array
    boundary_values: Sparse


def gmsfem_functions(
    coarse: CoarseMesh,
    medium: Patch,
    measures: Array,
    loaded: Sparse,
    boundary_values: Sparse,
    selection: Selection,
    stage: Stage,
) -> tuple[Sparse, Indices]:
    """Nodes x functions, and the coarse node of each. Extensions of the boundary values come last."""
    hats, flux = harmonic_hats(coarse, medium, stage.part("hats")), np.diff(loaded.indptr) > 0
    (nodes, count), shapes = hats.shape, boundary_values.shape[1]
    layers = round(_OVERSAMPLING * coarse.width)

    def work() -> Iterator[tuple[int, LocalProblem]]:
        for node in range(count):
            own = entries(coarse.neighbourhoods, [node])
            patch = medium.part(coarse.grown(own, layers))
            at = patch.nodes
            local = Neighbourhood(
                patch, len(own), hats[at], node, flux[at], measures[at], boundary_values[at]
            )
            yield len(patch.cells), partial(local_functions, local, selection)

    found = list(stage.part("modes").blocks(work()))
    sizes = [len(modes.columns) for modes in found[::2]]
    *starts, total = np.cumsum([0, *sizes])
    firsts = [first for start in starts for first in (start, total)]
    blocks = [replace(b, columns=b.columns + first) for b, first in zip(found, firsts, strict=True)]
    groups = np.repeat(np.arange(count + shapes), sizes + [1] * shapes)
    return summed(blocks, (nodes, len(groups))), groups


def local_functions(local: Neighbourhood, selection: Selection) -> tuple[Block, Block]:
    """The hat times the modes, and the hat times the harmonic extension of the boundary values."""
    patch = local.patch
    used, hats = dense_columns(local.hats)
    hat = hats[:, np.searchsorted(used, local.node)]
    free = np.flatnonzero(~patch.fixed)
    support = hat[free] != 0
    nodes, scale = patch.nodes[free[support]], hat[free[support], None]
    shapes, values = dense_columns(local.boundary_values)
    if not support.any():
        nothing = Block(nodes, shapes[:0], np.empty((0, 0)))
        return nothing, nothing
    whole = patch.assemble()
    weight = _weight(patch, local.own_cells, hats)[free]
    snapshots = _Snapshots(
        whole[free][:, free], weight, (patch.rim | local.loaded)[free], local.measures[free]
    )
    modes = orthogonal_basis(scale * snapshots.modes(selection, np.random.default_rng(local.node))[support])
    extensions = snapshots.natural(-(whole @ values)[free]) if len(shapes) else values[free]
    return (
        Block(nodes, np.arange(modes.shape[1]), modes),
        Block(nodes, shapes, scale * extensions[support]),
    )


def _weight(patch: Patch, cells: int, hats: Array) -> Array:
    """k sum_i |grad(chi_i)|^2 on the first cells, lumped at the nodes."""
    corners = patch.corners[:cells]
    values = hats[:, np.any(hats[distinct(corners)], axis=0)][corners]
    values -= values[:, :1].copy()
    energies = np.maximum(np.einsum("cah,cah->c", values, patch.matrices[:cells] @ values), 0.0)
    return np.bincount(corners.ravel(), np.repeat(energies / corners.shape[1], corners.shape[1]), len(hats))


class _Snapshots:
    """The harmonic functions of a patch, on its nodes without a Dirichlet value."""

    def __init__(self, matrix: Sparse, weight: Array, rim: Array, measures: Array) -> None:
        self.matrix = matrix + sparse.diags_array(1e-15 * matrix.diagonal())
        self.weight = weight + 1e-14 * matrix.diagonal()
        self.rim, self.inner = np.flatnonzero(rim), np.flatnonzero(~rim)
        rows = self.matrix[self.inner]
        self._coupling = rows[:, self.rim]
        self._inside = diagonal_lu(rows[:, self.inner]).solve if len(self.inner) else np.asarray
        self._bubble = np.zeros((len(weight), 1))
        self._bubble[self.inner, 0] = self._inside(measures[self.inner])
        self._natural: Any = None

    def natural(self, loads: Array) -> Array:
        """Solve with natural conditions on the rim. A slight absorption makes that regular."""
        if self._natural is None:
            self._natural = diagonal_lu(self.matrix + sparse.diags_array(1e-4 * self.weight))
        return self._natural.solve(loads)

    def extended(self, on_rim: Array) -> Array:
        """A basis of the harmonic functions with these values, and of the response to a uniform source."""
        functions = np.zeros((len(self.weight), on_rim.shape[1]))
        if on_rim.size:
            functions[self.rim] = on_rim = linalg.qr(on_rim, mode="economic", check_finite=False)[0]
            functions[self.inner] = self._inside(-(self._coupling @ on_rim))
        return np.hstack([functions, self._bubble])

    def modes(self, selection: Selection, random: np.random.Generator) -> Array:
        """With all snapshots, or with a few random ones where the rim is long.

        Random loads are solved for with natural conditions first. That amplifies the mode of eigenvalue l
        by 1 / l, so no channel is missed, and the noise does not grow with the contrast.
        """
        count = selection.modes + _SPARE_SNAPSHOTS
        while True:
            complete = len(self.rim) <= 2 * _SWEEPS * count + 20
            if complete:
                eigenvalues, modes = self._lowest(self.extended(np.eye(len(self.rim))))
            else:
                loads = np.sqrt(self.weight)[:, None] * random.standard_normal((len(self.weight), count))
                for _ in range(_SWEEPS):
                    eigenvalues, modes = self._lowest(self.extended(self.natural(loads)[self.rim]))
                    loads = self.weight[:, None] * modes[:, :count]
            wanted = max(selection.modes, int(np.sum(eigenvalues < selection.threshold)))
            if complete or wanted + _SPARE_SNAPSHOTS // 2 <= count:
                return modes[:, :wanted]
            count *= 2

    def _lowest(self, functions: Array) -> tuple[Array, Array]:
        """The eigenvalues in the span, ascending, and their functions."""
        functions = functions[:, functions.any(axis=0)]
        weighted = functions.T @ (self.weight[:, None] * functions)
        both = weighted + functions.T @ (self.matrix @ functions)
        unit = 1 / np.sqrt(both.diagonal())
        sizes, axes = np.linalg.eigh(both * unit * unit[:, None])
        kept = sizes > 1e-14 * sizes.max(initial=0.0)
        whiten = unit[:, None] * axes[:, kept] / np.sqrt(sizes[kept])
        shares, axes = np.linalg.eigh(whiten.T @ weighted @ whiten)
        return 1 / np.maximum(shares[::-1], 1e-300) - 1, functions @ (whiten @ axes[:, ::-1])
