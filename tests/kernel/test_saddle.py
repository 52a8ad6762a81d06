import pickle
from dataclasses import replace

import numpy as np
import pytest

from romocp.kernel.saddle import SaddleSystem
from tests.kernel.systems import assert_close, direct, draw, saddle, semidefinite, terms

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
both_paths = pytest.mark.parametrize("fast", [False, True])
both_forms = pytest.mark.parametrize("structure", ["complex", "general"])


@both_paths
@both_forms
@pytest.mark.parametrize("n", [0, 1, 2, 3, 4, 5, 12, 37, 71])
def test_agrees_with_a_direct_solve(n, structure, fast):
    rng = np.random.default_rng(n)
    system = saddle(rng, n, structure)
    assert n < 2 or system.structure == structure
    for samples in (0, 1, 8, 21):
        weights = draw(rng, samples)
        assert_close(system.solve(weights, fast), direct(system, weights))
    assert_close(system.solve(weights[:, 3], fast), direct(system, weights)[:, 3])


@both_paths
@both_forms
def test_many_terms_with_repeated_weights_and_zero_blocks(structure, fast):
    rng = np.random.default_rng(0)
    system, weights = saddle(rng, 9, structure, count=200), draw(rng, 11, count=200)
    system.operator.weights[5:9] = 3
    system.operator.blocks[20:30] = 0
    assert_close(system.solve(weights, fast), direct(system, weights))


@both_paths
@both_forms
def test_units_do_not_matter(structure, fast):
    rng = np.random.default_rng(1)
    system, weights = saddle(rng, 10, structure), draw(rng, 30)
    weights[2] = np.logspace(-8, 3, 30)
    expected = direct(system, weights)
    units = 10.0 ** rng.uniform(-30, 30, 30)  # M, z and p grow by this factor, and G shrinks
    weights[1] *= units
    weights[2] /= units
    for found in system.solve(weights, fast), np.array([system.solve(one, fast) for one in weights.T]).T:
        assert_close(found[:10], expected[:10], 1e-9)
        assert_close(found[10:] / units, expected[10:], 1e-9)


@both_paths
@both_forms
def test_observation_or_coupling_may_vanish(structure, fast):
    rng = np.random.default_rng(2)
    system, weights = saddle(rng, 6, structure), draw(rng, 9)
    weights[1, [0, 2]] = weights[2, [1, 2]] = 0
    weights[2, 3] = -0.01
    expected = direct(system, weights)
    assert_close(system.solve(weights, fast), expected)
    assert_close(np.array([system.solve(one, fast) for one in weights.T]).T, expected)
    bare = replace(system, coupling=terms([], np.zeros((0, 6, 6))), target=terms([], np.zeros((0, 6))))
    assert_close(bare.solve(weights, fast), direct(bare, weights))


@both_paths
def test_a_constant_matrix_is_solved_once(fast):
    rng = np.random.default_rng(3)
    system, weights = saddle(rng, 7, "general"), draw(rng, 13)
    for part in system.observation, system.operator, system.coupling:
        part.weights[:] = 0
    assert system.structure == "constant"
    assert_close(system.solve(weights, fast), direct(system, weights))


@both_paths
@pytest.mark.parametrize("symmetric", [False, True])
def test_an_indefinite_operator_with_tiny_leading_pivots(symmetric, fast):
    rng = np.random.default_rng(4)
    a, corner = rng.normal(size=(8, 8)), np.diag(np.eye(8)[0])
    a = a + a.T if symmetric else a
    m = semidefinite(rng, 8)
    a[0, 0] = m[0] = m[:, 0] = 0
    system = replace(
        saddle(rng, 8, "general"),
        observation=terms([1], [m]),
        operator=terms([0, 4], [a, corner]),
        coupling=terms([2], [m]),
    )
    weights = draw(rng, 40)
    weights[4] = [0, *np.logspace(-19, 0, 39)]
    assert system.structure == ("complex" if symmetric else "general")
    assert_close(system.solve(weights, fast), direct(system, weights), 1e-10)


@both_paths
@both_forms
@pytest.mark.parametrize("decay", [1.0, 0.1])
def test_singular_and_non_finite_samples_give_nan_and_spare_the_others(decay, structure, fast):
    rng = np.random.default_rng(5)
    system, weights = saddle(rng, 8, structure), draw(rng, 12)
    null = rng.normal(size=8) * decay ** np.arange(8)  # if it decays, no single pivot is tiny
    projector = np.eye(8) - np.outer(null, null) / (null @ null)
    for block in system.observation.blocks[0], system.coupling.blocks[0], system.operator.blocks[0]:
        block[:] = projector @ block @ projector
    expected = direct(system, weights)
    weights[4, 2], weights[1:, 5], weights[3, 7], weights[2, 9] = 0, 0, np.nan, np.inf
    bad = np.isin(np.arange(12), [2, 5, 7, 9])
    found = system.solve(weights, fast)
    assert np.isnan(found[:, bad]).all()
    assert_close(found[:, ~bad], expected[:, ~bad])
    assert all(np.isnan(system.solve(weights[:, sample], fast)).all() for sample in (2, 5, 7))


def test_nearly_symmetric_or_nearly_proportional_is_general():
    rng = np.random.default_rng(6)
    for name in "operator", "coupling":
        system = saddle(rng, 5, "complex")
        getattr(system, name).blocks[0, 1, 2] += 1e-9
        assert system.structure == "general"


def test_a_used_system_can_be_pickled():
    rng = np.random.default_rng(7)
    system, weights = saddle(rng, 5, "general"), draw(rng, 9)
    expected = system.solve(weights, True)
    copy = pickle.loads(pickle.dumps(system))
    assert isinstance(copy, SaddleSystem)
    assert np.array_equal(copy.solve(weights, True), expected)
