"""The truth against closed forms, known optima, and an independent assembly and solve."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
import skfem
from scipy import sparse
from scipy.sparse.linalg import spsolve
from skfem.helpers import dot, grad, mul

import romocp
from tests.problems import example, plain

EXPECTED = json.loads((Path(__file__).parents[1] / "cases" / "expected.json").read_text())


def assert_known_optimum(problem, name):
    expected = EXPECTED[name][0]
    solution = problem.solve(expected["parameters"])
    assert solution.cost == pytest.approx(expected["cost"], rel=1e-6)
    assert solution.outputs == pytest.approx(expected.get("outputs", {}), rel=1e-6)


@pytest.mark.parametrize("name", ["channels", "closed_form", "graetz", "heaters", "neumann", "thermal_block"])
def test_known_optima(name):
    assert_known_optimum(example(name), name)


@pytest.mark.parametrize("name", ["spe10", "remote_boundary", "tagged_mesh"])
def test_known_optima_on_public_data(shared, name):
    tables = tomllib.loads((shared / "cases" / f"{name}.toml").read_text())
    assert_known_optimum(romocp.Problem.from_dict(tables, shared / "cases"), name)


@pytest.mark.parametrize("simplices", [False, True])
def test_second_order_against_the_closed_form(simplices):
    errors = []
    for cells in (16, 32):
        solution = example("closed_form", mesh={"cells": [cells, cells], "simplices": simplices}).solve()
        state = np.sin(np.pi * solution.points).prod(axis=1) / (1 + 4e-2 * np.pi**4)
        errors.append([abs(solution.state - state).max(), abs(solution.control - 2 * np.pi**2 * state).max()])
    np.testing.assert_allclose(np.log2(np.divide(*errors)), 2, atol=0.25)


@pytest.mark.parametrize("space", ["nodal", "cellwise"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_against_scikit_fem_and_the_full_optimality_system(dimension, space):
    tensor = np.eye(dimension) + 0.2 * np.tri(dimension, k=-1) + 0.3 * np.tri(dimension, k=-1).T
    wind = np.arange(1.0, dimension + 1)
    corners = [[0] * dimension, [1] * dimension]
    solution = plain(
        mesh={
            "rectangle": None,
            "rectangle" if dimension == 2 else "box": corners,
            "cells": [4] * dimension,
            "simplices": True,
        },
        regions={"east": "x > 0.5", "south": "y < 0.5"},
        equation={"diffusion": tensor.tolist(), "velocity": wind.tolist(), "reaction": "k", "source": "x"},
        conditions={"left": {"dirichlet": "y"}, "right": {"robin": [3, "y"]}, "top": {"neumann": 2}},
        control={"region": "east", "space": space},
        objective={"target": "1 + x", "region": "south"},
        outputs={"probe": {"point": [0.3] * dimension}, "effort": {"integral": "control"}},
    ).solve({"k": 2.0})

    mesh = (skfem.MeshTri if dimension == 2 else skfem.MeshTet)(
        solution.points.T.copy(), solution.cells.T.copy()
    )
    basis = skfem.Basis(mesh, mesh.elem())
    east, south = (
        skfem.Basis(mesh, mesh.elem(), elements=mesh.elements_satisfying(c))
        for c in (lambda x: x[0] > 0.5, lambda x: x[1] < 0.5)
    )
    right, top = (
        basis.boundary(mesh.facets_satisfying(lambda x, axis=axis: x[axis] == 1)) for axis in (0, -1)
    )
    constant = skfem.ElementTriP0 if dimension == 2 else skfem.ElementTetP0
    controls = (
        east
        if space == "nodal"
        else skfem.Basis(mesh, constant(), elements=east.tind, quadrature=east.quadrature)
    )
    mass, used = skfem.BilinearForm(lambda u, v, w: u * v), np.unique(controls.element_dofs)

    @skfem.BilinearForm
    def equation(u, v, w):
        return (
            dot(mul(tensor[..., None, None], grad(u)), grad(v))
            + (dot(wind[:, None, None], grad(u)) + 2 * u) * v
        )

    (x, y), ones = mesh.p[:2], np.ones(basis.N)
    a, m = equation.assemble(basis) + 3 * mass.assemble(right), mass.assemble(south)
    b, q = mass.assemble(controls, east)[:, used], 1e-3 * mass.assemble(controls)[used][:, used]
    source = mass.assemble(basis) @ x + mass.assemble(right) @ y + 2 * mass.assemble(top) @ ones
    system = sparse.bmat([[m, None, a.T], [None, q, -b.T], [a, -b, None]], format="csr")
    fixed, whole = np.flatnonzero(x == 0), np.zeros(system.shape[0])
    whole[fixed] = y[fixed]
    free = np.setdiff1d(np.arange(len(whole)), [fixed, fixed + basis.N + len(used)])
    loads = np.concatenate([m @ (1 + x), np.zeros(len(used)), source]) - system @ whole
    whole[free] = spsolve(system[free][:, free], loads[free])
    state, control, adjoint = np.split(whole, [basis.N, basis.N + len(used)])

    np.testing.assert_allclose(solution.state, state, atol=1e-9)
    np.testing.assert_allclose(solution.adjoint, adjoint, atol=1e-9)
    np.testing.assert_allclose(solution.control[used], control, atol=1e-7)
    assert solution.cost == pytest.approx(((state - 1 - x) @ m @ (state - 1 - x) + control @ q @ control) / 2)
    assert solution.outputs == pytest.approx(
        {
            "warmth": ones @ mass.assemble(basis) @ state,
            "probe": (basis.probes(np.full((dimension, 1), 0.3)) @ state)[0],
            "effort": ones @ b @ control,
        }
    )


def test_the_later_dirichlet_line_wins():
    solution = plain(conditions={"bottom": {"dirichlet": 7}}).solve()
    assert solution.state[np.argmin(solution.points.sum(axis=1))] == 7


def test_strong_convection_is_announced():
    with pytest.warns(romocp.errors.Notice, match='stabilization = "lps"'):
        plain(equation={"velocity": [500, 0]})
