import numpy as np
import pytest

from romocp.kernel.square import SquareSystem, solve_each
from tests.kernel.systems import assert_close, coercive, draw, terms, total

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.parametrize("fast", [False, True]),
]


@pytest.mark.parametrize("rows", [[0, 1, 2], [0, 0, 0]])
@pytest.mark.parametrize(("n", "m"), [(0, 2), (1, 1), (3, 0), (4, 4), (7, 3), (33, 6)])
def test_terms_agree_with_a_direct_solve(n, m, rows, fast):
    rng = np.random.default_rng(n)
    system = SquareSystem(
        terms(rows, [coercive(rng, n) for _ in rows]), terms([0, 3], rng.normal(size=(2, n, m)))
    )
    for samples in (0, 1, 19):
        weights = draw(rng, samples)
        expected = np.linalg.solve(total(system.operator, weights), total(system.loads, weights)).T
        assert_close(system.solve(weights, fast), expected)
    np.testing.assert_allclose(system.solve(weights[:, 2], fast), expected[..., 2], atol=1e-11)


@pytest.mark.parametrize(("n", "m"), [(0, 1), (1, 1), (2, 5), (9, 2), (30, 1)])
def test_general_matrices_agree_with_a_direct_solve(n, m, fast):
    rng = np.random.default_rng(n)
    matrices, loads = rng.normal(size=(n, n, 43)), rng.normal(size=(m, n, 43))
    if n > 1:
        matrices[0, 0, :20] = [0, *np.logspace(-18, 0, 19)]
    expected = np.linalg.solve(matrices.transpose(2, 0, 1), loads.T).T
    assert_close(solve_each(matrices, loads, fast), expected, 1e-10)
    assert_close(solve_each(matrices[..., ::2], loads[..., ::2], fast), expected[..., ::2], 1e-10)
    np.testing.assert_allclose(solve_each(matrices[..., 0], loads[..., 0], fast), expected[..., 0], atol=1e-9)


def test_singular_is_told_from_badly_scaled(fast):
    rng = np.random.default_rng(0)
    matrices = np.stack([coercive(rng, 6) for _ in range(10)], axis=-1)
    loads = rng.normal(size=(2, 6, 10))
    expected = np.linalg.solve(matrices.transpose(2, 0, 1), loads.T).T
    units = np.logspace(-15, 15, 6)
    matrices[..., 0] *= np.outer(units, units)
    loads[..., 0] *= units
    matrices[..., 1] = 0
    matrices[..., 2] = rng.normal(size=(6, 5)) @ rng.normal(size=(5, 6))
    matrices[2, 3, 3] = np.nan
    found = solve_each(matrices, loads, fast)
    found[..., 0] *= units
    assert np.isnan(found[..., 1:4]).all()
    assert_close(np.delete(found, [1, 2, 3], axis=-1), np.delete(expected, [1, 2, 3], axis=-1))
