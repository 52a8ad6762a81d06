"""Scalar problems in time, without bounds on control or state."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from romocp.affine.transient import AffineEvolution
from romocp.arrays import Array, Indices
from romocp.description.checking import refuse
from romocp.description.description import Description
from romocp.description.parameters import Values
from romocp.fem.assembly import Sum
from romocp.fem.decomposition import Decomposer
from romocp.fem.evolution import affine_evolution, shifted
from romocp.fem.reactor import ReactorProblem
from romocp.fem.scalar import ScalarProblem
from romocp.fem.transient import TransientProblem
from romocp.kinds.interface import Truth, relative_in
from romocp.meshes.canvas import Canvas
from romocp.reduction.interface import Reductor
from romocp.reduction.transient.reductor import TransientReductor
from romocp.reduction.workers import Workers
from romocp.truth.solvers import Settings
from romocp.truth.system import Optimum
from romocp.truth.transient.solvers import solve
from romocp.truth.transient.system import SpaceTimeSystem


class Discretisation:
    kind = "transient"

    def __init__(self, description: Description) -> None:
        refuse(description.tables, ["multiscale"], "", "it serves only problems without [time]. Remove it.")
        self.description = description
        self.problem = TransientProblem(description)

    @property
    def canvas(self) -> Canvas:
        return self.problem.canvas

    @property
    def unknowns(self) -> int:
        return len(self.problem.scalar.conditions.free) * len(self.problem.times)

    def solve(self, values: Values, settings: Settings) -> Truth:
        return self.truth(values, solve(self.system(values), settings))

    def system(self, values: Values) -> SpaceTimeSystem:
        return self.problem.system(values)

    def truth(self, values: Values, optimum: Optimum) -> Truth:
        """Cost, outputs and fields of an optimum."""
        problem, scalar = self.problem, self.problem.scalar
        state = problem.dirichlet(values)
        adjoint = np.zeros_like(state)
        state[:, scalar.layout.free], adjoint[:, scalar.layout.free] = optimum.state, optimum.adjoint
        return trajectory_truth(problem, scalar, values, optimum, state, adjoint)

    def errors(
        self, values: Values, truth: Mapping[str, Array], reduced: Mapping[str, Array]
    ) -> dict[str, float]:
        return trajectory_errors(self.problem, values, truth, reduced)

    def affine(self, accuracy: float) -> Callable[[float], AffineEvolution]:
        """The affine system for any shift. What does not separate is interpolated to this accuracy."""
        decomposer = Decomposer(self.problem.scalar.domain, accuracy)
        return partial(shifted, self.problem, decomposer, affine_evolution(self.problem, decomposer))

    def spread(self, control: Array) -> Array:
        return self.problem.scalar.controls.spread(control)

    def reductor(self, settings: Settings, workers: Workers) -> Reductor:
        return TransientReductor(
            self, self.problem.scalar.domain.space, self.description.tables.reduction, settings
        )


def trajectory_truth(
    problem: TransientProblem | ReactorProblem,
    scalar: ScalarProblem,
    values: Values,
    optimum: Optimum,
    state: Array,
    adjoint: Array,
) -> Truth:
    """`state` and `adjoint` are the optimum's, on all nodes."""
    control = optimum.control
    fields = {"state": state, "adjoint": adjoint, "control": scalar.controls.spread(control.T).T}
    if scalar.motion.points is not None:
        fields["points"] = scalar.motion.points.at(values)
    cost, outputs = problem.cost(values, state, control), problem.outputs(values, state, control)
    return Truth.of(optimum, cost, outputs, fields)


def trajectory_errors(
    problem: TransientProblem, values: Values, truth: Mapping[str, Array], reduced: Mapping[str, Array]
) -> dict[str, float]:
    """In L2 over space and time, and over the species if the state has an axis for them."""
    scalar, found = problem.scalar, {}
    norms: dict[str, tuple[Sum, Indices | slice]] = {
        "state": (problem.mass, slice(None)),
        "control": (scalar.sums.control_mass, scalar.controls.positions),
    }
    for name, (block, used) in norms.items():
        matrix = scalar.total(block, values)
        own, error = (
            np.moveaxis(field[:, used], 1, 0).reshape(matrix.shape[0], -1)
            for field in (reduced[name], truth[name] - reduced[name])
        )
        found[name] = relative_in(matrix, error, own)
    return found
