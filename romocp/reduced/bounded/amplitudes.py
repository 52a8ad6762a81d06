"""Bounded actuators in time. No part of this model depends on the mesh."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from romocp.arrays import Array, Batched
from romocp.constrained.box import Box, Mass
from romocp.constrained.continuation import cold_start, minimise
from romocp.constrained.controls import DualNewton
from romocp.constrained.ranges import Range
from romocp.reduced import transient
from romocp.reduced.actuators import ActuatorSystem
from romocp.reduced.bounded.plant import ReducedPlant, weighted_blocks
from romocp.reduced.interface import Batch
from romocp.reduced.transient.grid import Grid, chunk_length, in_chunks
from romocp.reduced.transient.system import Trajectory

_ACCURACY = 1e-12


@dataclass(frozen=True, eq=False)
class Amplitudes:
    model: transient.Reduced
    """Of the problem without bounds."""
    bounds: Range

    @property
    def size(self) -> int:
        return self.model.size

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.model.outputs

    @property
    def effort(self) -> float:
        return 5 * self.model.effort

    def evaluate(self, parameters: Mapping[str, Batched], samples: int | None, fast: bool) -> Batch:
        most = chunk_length(len(self.model.times), (self.size + 4) ** 2, numbers=2e6)
        return in_chunks(partial(self._evaluate, fast=fast), parameters, samples, most)

    def _evaluate(self, parameters: Mapping[str, Array], samples: int, fast: bool) -> Batch:
        model, system = self.model, self.model.step.system
        assert isinstance(system, ActuatorSystem)
        grid = Grid.of(model.step.weights, parameters, samples, model.times)
        dynamics, target, source = model.dynamics(grid)
        loads, count = system.forward.loads, dynamics.input.shape[3]
        inputs = weighted_blocks(grid, replace(loads, blocks=loads.blocks[..., :count].mT))
        plant = ReducedPlant(dynamics, target, source, inputs, Mass(np.ones(count)))
        box, beta = Box(*self.bounds.at(parameters), plant.mass), dynamics.regularization
        start = cold_start(source.shape, (samples, grid.steps, count))
        point, steps, *_ = minimise(DualNewton(plant, box, beta), None, start, _ACCURACY)
        control = np.where(box.low <= box.high, point.control, np.nan)
        held = box.held(control, beta * control - plant.pull(point.adjoint))
        found = Trajectory(point.state, point.adjoint, control)
        return replace(
            model.assess(grid, dynamics, found, target, source, fast, held), iterations=steps.ravel()
        )
