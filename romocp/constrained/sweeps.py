"""A Newton step by conjugate gradients on the free controls, which only solves with A and its transpose."""

from collections.abc import Callable

import numpy as np

from romocp.arrays import Array
from romocp.constrained.box import Mass
from romocp.constrained.plant import Face, Plant, dot

Sweep = Callable[[Array], Array]


def by_sweeps(
    plant: Plant, mass: Mass, sweeps: tuple[Sweep, Sweep], face: Face, loads: tuple[Array, Array], most: int
) -> tuple[Array, Array] | None:
    """What `Plant.correct` returns, or None if `most` iterations are not enough.

    `sweeps` are the inverses of A and of its transpose. The count does not depend on the mesh, but
    grows as the regularization falls. The adjoint equation holds wherever the iteration stops.
    """
    (forward, backward), beta, free = sweeps, face.regularization, face.free.astype(float)
    scale = 1 / mass.lumped

    def observe(state: Array) -> Array:
        observed = plant.observe(state)
        return (
            observed
            if face.stiffness is None
            else observed + plant.gather(face.stiffness * plant.nodes(state))
        )

    state = forward(loads[1])
    adjoint = backward(loads[0] - observe(state))
    residual = free * plant.pull(adjoint)
    direction, control = scale * residual, np.zeros_like(residual)
    size = dot(direction, residual)
    for _ in range(most):
        goal = (face.accuracy * beta) ** 2 * dot(control, mass.lumped * control)
        if not (live := face.wanted & (size > goal)).any():
            return state, adjoint
        response = forward(plant.push(direction))
        reaction = backward(observe(response))
        image = free * (beta * (mass @ direction) + plant.pull(reaction))
        length = np.where(live, size / np.where(live, dot(direction, image), 1.0), 0.0)
        state, adjoint = state + length * response, adjoint - length * reaction
        control += length * direction
        residual -= length * image
        scaled = scale * residual
        before, size = size, dot(scaled, residual)
        direction = scaled + size / np.where(live, before, np.inf) * direction
    return None
