"""The forms of a flow's [outputs] table."""

import numpy as np
from scipy import sparse

from romocp.description.checking import one_of, refuse
from romocp.errors import InputError
from romocp.expressions.tree import ONE
from romocp.fem.domain import Domain
from romocp.fem.flow.controls import Forces
from romocp.fem.forms import Form
from romocp.fem.outputs import Outputs, controlled_part, located


def flow_outputs(domain: Domain, forces: Forces) -> Outputs:
    """Each is of one component of the velocity or the control."""
    tables, elements = domain.description.tables.outputs, forces.elements
    points = sparse.lil_array((len(tables), elements.size))
    found = Outputs(None, np.ones(len(tables)))
    for index, (key, table) in enumerate(tables.items()):
        place = f"[outputs] {key}"
        kind = one_of(table, ("mean", "integral", "point"), place)
        if table.component is None or table.component > domain.mesh.dimension:
            raise InputError(
                f"{place}: velocity and control are vectors. Give component = 1 for x, and so on up to "
                f"{domain.mesh.dimension}."
            )
        axis = table.component - 1
        if table.point is not None:
            refuse(table, ["region"], place, "a point value has no region. Remove it.")
            nodes, weights = elements.at_point(*located(domain, table.point, place))
            points[index, nodes + axis * elements.nodes] = weights
            continue
        of_state = getattr(table, kind) == "state"
        default = domain.cells if of_state else forces.support
        region = default if table.region is None else domain.region(table.region, f"{place} region")
        line = region.constants(index, len(tables))
        if of_state:
            found.state.append(Form(place, region, ONE, line, elements.component(region, axis)))
        else:
            inside = controlled_part(forces.support, region, place)
            part = forces.support.part(inside)
            own = part.constants(index, len(tables))
            found.control.extend(
                Form(place, part, c, own, shapes) for c, shapes in forces.pieces(axis, inside)
            )
        if kind == "mean":
            found.plain[index] = 0
            found.measures.append(Form(place, region, ONE, line))
    return Outputs(points.tocsr(), found.plain, found.state, found.control, found.measures)
