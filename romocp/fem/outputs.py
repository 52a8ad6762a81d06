"""The forms of the [outputs] table."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from romocp.arrays import Array, Sparse
from romocp.description.checking import one_of, refuse
from romocp.errors import InputError
from romocp.expressions.tree import ONE
from romocp.fem.controls import Controls, shared_elements
from romocp.fem.domain import Domain
from romocp.fem.forms import Form
from romocp.fem.quadrature import Support
from romocp.meshes.topology import locate


@dataclass(frozen=True, eq=False)
class Outputs:
    """Each output is a row of integrals and point values, divided by a measure."""

    points: Sparse
    plain: Array
    """1 for the outputs that are not means, else 0."""
    state: list[Form] = field(default_factory=list)
    control: list[Form] = field(default_factory=list)
    measures: list[Form] = field(default_factory=list)


def outputs_of(domain: Domain, controls: Controls) -> Outputs:
    tables = domain.description.tables.outputs
    points = sparse.lil_array((len(tables), len(domain.mesh.points)))
    found = Outputs(None, np.ones(len(tables)))
    for index, (key, table) in enumerate(tables.items()):
        place = f"[outputs] {key}"
        refuse(table, ["component"], place, "the state has one component. Remove this key.")
        kind = one_of(table, ("mean", "integral", "point"), place)
        if table.point is not None:
            refuse(table, ["region"], place, "a point value has no region. Remove it.")
            nodes, weights = located(domain, table.point, place)
            points[index, nodes] = weights
            continue
        of_state = getattr(table, kind) == "state"
        default = domain.cells if of_state else controls.support
        region = default if table.region is None else domain.region(table.region, f"{place} region")
        if of_state:
            found.state.append(Form(place, region, ONE, region.constants(index, len(tables)), region.nodal))
        else:
            inside = controlled_part(controls.support, region, place)
            part = controls.support.part(inside)
            line = part.constants(index, len(tables))
            found.control.extend(Form(place, part, c, line, shapes) for c, shapes in controls.pieces(inside))
        if kind == "mean":
            found.plain[index] = 0
            found.measures.append(Form(place, region, ONE, region.constants(index, len(tables))))
    return Outputs(points.tocsr(), found.plain, found.state, found.control, found.measures)


def controlled_part(controlled: Support, region: Support, place: str) -> Array:
    """Which elements of the control's support lie in an output's region."""
    inside = shared_elements(controlled, region)
    if region.dimension != controlled.dimension or not inside.any():
        raise InputError(
            f"{place} region: the control does not act on it. "
            "Name a part of the control's region, or leave the key out."
        )
    return inside


def located(domain: Domain, point: list[float], place: str) -> tuple[Array, Array]:
    """The nodes and weights that interpolate at a point."""
    if len(point) != domain.mesh.dimension:
        raise InputError(f"{place} point: give {domain.mesh.dimension} coordinates.")
    found = locate(domain.mesh, np.array(point))
    if found is None:
        raise InputError(f"{place} point: {point} lies outside the mesh. Move it inside.")
    return found
