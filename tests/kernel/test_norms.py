import numpy as np
import pytest

from romocp.kernel.norms import ProductNorm
from tests.kernel.systems import draw


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize("shape", [(0, 0), (0, 3), (1, 1), (13, 13), (7, 45), (115, 115), (601, 1100)])
@pytest.mark.parametrize("triangular", [True, False])
def test_agrees_with_the_definition(shape, triangular, fast):
    rng = np.random.default_rng(0)
    factor = np.triu(rng.normal(size=shape)) if triangular else rng.normal(size=shape)
    norm = ProductNorm(factor, rng.integers(0, 5, shape[1]), rng.integers(-1, 6, shape[1]))
    for samples in (0, 1, 64, 203):
        weights, x = draw(rng, samples), rng.normal(size=(12, samples))[::2]
        products = weights[norm.weights] * np.where(norm.coefficients[:, None] < 0, 1, x[norm.coefficients])
        expected = np.linalg.norm(factor @ products, axis=0)
        np.testing.assert_allclose(norm.at(weights, x, fast), expected, rtol=1e-12)
    np.testing.assert_allclose(norm.at(weights[:, 5], x[:, 5], fast), expected[5], rtol=1e-12)


@pytest.mark.parametrize("fast", [False, True])
def test_a_model_without_basis_vectors(fast):
    norm = ProductNorm(np.array([[3.0], [4.0]]), np.array([1]), np.array([-1]))
    weights = draw(np.random.default_rng(0), 5)
    np.testing.assert_allclose(norm.at(weights, np.zeros((0, 5)), fast), 5 * weights[1])
