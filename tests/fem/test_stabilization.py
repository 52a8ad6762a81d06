"""Local projection stabilization."""

import numpy as np
import pytest

import romocp
from tests.problems import build_quietly, changed, draws, errors_and_bounds

pytestmark = pytest.mark.filterwarnings("ignore::romocp.errors.Notice")

MESHES = {
    "quadrilaterals": {"rectangle": [[0, 0], [1, 1]], "cells": [11, 8]},
    "refined triangles": {"rectangle": [[0, 0], [1, 1]], "cells": [5, 4], "simplices": True, "refine": 1},
    "hexahedra": {"box": [[0, 0, 0], [1, 1, 1]], "cells": [5, 4, 4]},
}
LAYER = {
    "mesh": {"rectangle": [[0, 0], [1, 1]], "cells": [32, 4]},
    "equation": {"diffusion": 1e-4, "velocity": [1, 0], "source": 1, "stabilization": "lps"},
    "conditions": {"left": {"dirichlet": 0}, "right": {"dirichlet": 0}},
    "objective": {"target": 0, "regularization": 1e9},
}


def added_term(mesh, diffusion):
    velocity = ["1 + y", "x", 0.5][: len(mesh["cells"])]
    tables = changed(LAYER | {"mesh": mesh, "conditions": {}}, equation={"velocity": velocity})
    problems = [
        romocp.Problem.from_dict(changed(tables, equation={"diffusion": diffusion, "stabilization": kind}))
        for kind in ("lps", "none")
    ]
    stabilized, bare = (problem._full_order.system({}) for problem in problems)
    return (stabilized.operator - bare.operator).toarray(), bare.mesh.points


@pytest.mark.parametrize("mesh", MESHES.values(), ids=MESHES)
def test_the_term_is_semidefinite_and_spares_linear_functions_and_resolved_flows(mesh):
    term, points = added_term(mesh, 1e-3)
    values = np.linalg.eigvalsh(term)
    assert abs(term - term.T).max() < 1e-14
    assert values[0] > -1e-14 and values[-1] > 1e-3
    assert abs(term @ points).max() < 1e-14
    assert not added_term(mesh, 10)[0].any()


def test_a_boundary_layer_no_longer_pollutes_the_domain():
    """Away from the outflow the state is x."""
    errors = []
    for kind in ("lps", "none"):
        solution = romocp.Problem.from_dict(changed(LAYER, equation={"stabilization": kind})).solve()
        x = solution.points[:, 0]
        errors.append(abs(solution.state - x)[x < 0.6].max())
    assert errors[0] < 0.05 and errors[1] > 0.5


def test_a_stabilized_problem_reduces_with_certified_bounds():
    tables = changed(
        LAYER | {"mesh": MESHES["quadrilaterals"]},
        parameters={"speed": {"uniform": [1, 2]}, "k": {"loguniform": [1e-3, 1e-2]}},
        equation={"diffusion": "k", "velocity": ["speed", "speed / 2"]},
        conditions={"bottom": {"dirichlet": 1}},
        objective={"target": "y", "regularization": 1e-2},
        reduction={"tolerance": 1e-3},
    )
    model = build_quietly(romocp.Problem.from_dict(tables))
    assert model.converged
    for values in draws(model, 4):
        assert model.evaluate(values)["certified"].all()
        assert all(error <= bound for error, bound in errors_and_bounds(model, values).values())
