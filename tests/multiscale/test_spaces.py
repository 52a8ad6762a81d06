import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import romocp
from romocp.multiscale.galerkin import Galerkin
from romocp.multiscale.independence import independent
from romocp.multiscale.space import coarse_elements
from tests.problems import changed, example, plain

SQUARE = {
    "mesh": {"rectangle": [[0, 0], [1, 1]], "cells": [24, 24]},
    "conditions": {"boundary": {"dirichlet": 0}},
    "objective": {"target": "1 + y * sin(3 * x)", "regularization": 1e-3},
}
CHANNELS = "1 + {} * (sin(10 * pi * y + 2 * sin(2 * pi * x)) > 0.8 and 0.1 < x < 0.9 and 0.1 < y < 0.9)"
GMSFEM, LOD = {"modes": 5}, {"method": "lod"}
WEIGHTED = LOD | {"interpolation": "weighted"}


def square(folder=".", **changes):
    return romocp.Problem.from_dict(changed(SQUARE, **changes), folder)


def errors(problem, values=None):
    truth, own = problem.solve(values, "direct"), problem.solve(values, "multiscale")
    assert own.solver == "multiscale"
    pairs = (own.state, truth.state), (own.control, truth.control)
    return np.array([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs])


def space(problem):
    return problem._full_order.space()


@pytest.mark.parametrize(("method", "limit"), [(GMSFEM, 0.02), (LOD | {"layers": 2}, 0.03)])
def test_channels_on_ten_by_ten(method, limit):
    assert errors(example("channels", multiscale=method | {"coarse": [10, 10]})).max() < limit


def test_coarse_elements_miss_the_channels():
    problem = square(equation={"diffusion": CHANNELS.format(1e4)}, multiscale={"coarse": [4, 4]})
    discrete = problem._full_order.problem
    hats = coarse_elements(discrete.domain)
    state = Galerkin.of_one(discrete.blocks_at({}), discrete.layout, hats).at({}).solve().state
    truth = problem.solve().state[discrete.layout.free]
    assert hats.shape[1] == 9
    assert np.linalg.norm(state - truth) / np.linalg.norm(truth) > 10 * errors(problem)[0]


def test_lod_is_of_second_order_on_a_rough_coefficient(tmp_path):
    np.save(tmp_path / "k.npy", 10 ** np.random.default_rng(0).uniform(-1, 1, 32 * 32))
    rough = {
        "mesh": {"cells": [32, 32]},
        "fields": {"k": {"file": "k.npy", "shape": [32, 32]}},
        "equation": {"diffusion": "k"},
    }
    coarse, fine = (
        errors(square(tmp_path, **rough, multiscale=LOD | {"coarse": [n, n], "layers": layers}))
        for n, layers in ((4, 2), (8, 3))
    )
    assert np.log2(coarse / fine).min() > 1.8


def test_lod_with_global_patches_is_exact_for_a_coarse_source():
    discrete = square(
        equation={"diffusion": CHANNELS.format(100)}, multiscale=LOD | {"coarse": [3, 4], "layers": 9}
    )._full_order
    system, basis = discrete.system({}), discrete.space().prolongation
    loads = system.observation @ coarse_elements(discrete.problem.domain) @ np.arange(6.0)
    own = basis @ spsolve(basis.T @ system.operator @ basis, basis.T @ loads)
    np.testing.assert_allclose(own, spsolve(system.operator.tocsc(), loads), rtol=1e-8)


def test_weighted_lod_does_not_depend_on_the_contrast():
    def error(method, contrast):
        medium = {"diffusion": CHANNELS.format(contrast)}
        return errors(square(equation=medium, multiscale=method | {"coarse": [6, 6], "layers": 1}))[0]

    assert error(WEIGHTED, 1e9) == pytest.approx(error(WEIGHTED, 1e5), rel=0.05)
    assert error(WEIGHTED, 1e9) < error(LOD, 1e9) / 10


def test_more_modes_are_better_and_a_threshold_finds_the_channels():
    def made(contrast, **table):
        return square(
            equation={"diffusion": CHANNELS.format(contrast)}, multiscale=table | {"coarse": [3, 3]}
        )

    few, many = (errors(made(1e6, modes=modes))[0] for modes in (2, 8))
    assert many < few / 10
    uniform, high, higher = (space(made(contrast, threshold=1e-2)).size for contrast in (0, 1e6, 1e8))
    assert uniform == 16 < high == higher


@pytest.mark.parametrize("method", [GMSFEM, LOD, WEIGHTED])
def test_a_grid_that_is_not_square_equals_its_mirror_image(method):
    def state(x, y, order):
        problem = square(
            mesh={"cells": [15, 20][::order]},
            equation={"diffusion": f"1 + 1e3 * (0.13 < {x} < 0.47 and 0.6 < {y} < 0.75)"},
            objective={"target": f"{x} + 2 * {y}"},
            multiscale=method | {"coarse": [3, 5][::order]},
        )
        assert errors(problem)[0] < 0.1
        return problem.solve(solver="multiscale").state.reshape((21, 16)[::order])

    np.testing.assert_allclose(state("x", "y", 1), state("y", "x", -1).T, atol=2e-3)


BOX = {"rectangle": None, "box": [[0, 0, 0], [1, 1, 1]], "cells": [6, 6, 6]}
FLOATING = {"boundary": None}
CASES = {
    "every condition": {
        "mesh": {"cells": [19, 13], "simplices": True},
        "conditions": FLOATING
        | {"left": {"dirichlet": "1 + y"}, "top": {"neumann": 2}, "right": {"robin": [3, "y"]}},
    },
    "floating": {"conditions": FLOATING, "equation": {"diffusion": CHANNELS.format(1e8)}},
    "floating actuators": {"conditions": FLOATING, "control": {"actuators": ["x < 0.5", "y"]}},
    "boundary control": {"conditions": FLOATING | {"left": {"dirichlet": 0}}, "control": {"region": "right"}},
    "cellwise": {"regions": {"west": "x < 0.5"}, "control": {"region": "west", "space": "cellwise"}},
    "convection": {"equation": {"velocity": [1, "x"], "reaction": 2}},
    "hexahedra": {"mesh": BOX, "conditions": FLOATING | {"top": {"dirichlet": 1}}},
    "tetrahedra": {"mesh": BOX | {"simplices": True}, "conditions": FLOATING | {"top": {"robin": [1, 0]}}},
}


@pytest.mark.parametrize(("method", "limit"), [(GMSFEM, 0.01), (LOD, 0.06)])
@pytest.mark.parametrize("case", CASES)
def test_conditions_controls_and_elements(case, method, limit):
    coarse = [2, 2, 3] if "hedra" in case else [4, 5]
    assert errors(square(**CASES[case], multiscale=method | {"coarse": coarse}))[0] < limit


@pytest.mark.parametrize("method", [GMSFEM, LOD])
@pytest.mark.parametrize("coarse", [[4, 4], 12])
def test_an_imported_mesh_under_a_grid_or_in_parts(shared, coarse, method):
    mesh = {"rectangle": None, "cells": None, "file": "data/meshes/annulus.msh", "refine": 2}
    problem = square(shared, mesh=mesh, multiscale=method | {"coarse": coarse})
    assert space(problem).size < problem._full_order.unknowns / 4
    assert errors(problem)[0] < 0.05


def test_a_pattern_that_moves_is_sampled():
    def made(diffusion):
        return plain(
            mesh={"cells": [24, 24]}, equation={"diffusion": diffusion}, multiscale={"coarse": [3, 3]}
        )

    assert len(space(made("k * (1 + 1e4 * (x < 0.3))")).samples["k"]) == 1
    swapping = made("1 + 1e4^(k - 1) * (abs(y - 0.2) < 0.05) + 1e4^(2 - 2 * k) * (abs(x - 0.55) < 0.05)")
    assert len(space(swapping).samples["k"]) > 1
    assert max(errors(swapping, {"k": k})[0] for k in (0.5, 1.1, 2.0)) < 0.01


def test_as_many_functions_as_nodes_give_the_truth():
    assert errors(square(mesh={"cells": [6, 6]}, multiscale={"coarse": [6, 6]})).max() < 1e-9


def test_a_dependence_is_found_although_no_pivot_is_small():
    columns = sparse.csr_array(np.eye(30) - 2 * np.eye(30, k=1))
    kept = independent(columns)
    assert len(kept) == 29
    assert np.linalg.cond(columns[:, kept].toarray()) < 10


def test_schwarz_with_the_spectral_space_is_flat_in_the_contrast():
    steps = []
    for contrast in (1e2, 1e8):
        medium = {"diffusion": CHANNELS.format(contrast)}
        problem = square(mesh={"cells": [40, 40]}, equation=medium, multiscale={"coarse": [5, 5]})
        solution = problem.solve(solver="schwarz")
        assert solution.cost == pytest.approx(problem.solve(solver="direct").cost, rel=1e-8)
        steps.append(solution.iterations)
    assert steps[1] <= steps[0] + 4 <= 22


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"layers": 2}, "layers.*lod"),
        (LOD | {"modes": 2}, "modes.*gmsfem"),
        ({"coarse": [2, 2, 2]}, "give 2 counts"),
        ({"coarse": [30, 2]}, "finer than the mesh"),
        ({"coarse": 1000}, "finer than the mesh"),
        (LOD | {"coarse": [1, 1]}, "Dirichlet boundary"),
    ],
)
def test_bad_tables_are_refused(table, words):
    with pytest.raises(romocp.InputError, match=words):
        square(multiscale=table).solve(solver="multiscale")
