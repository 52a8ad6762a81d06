import numpy as np
import pytest
from scipy import stats

from romocp.description.parameters import Parameter, ParameterSpace
from romocp.studies.distributions import _beta_cubics, distributed


@pytest.mark.parametrize(
    ("p", "q", "interpolated"), [(2, 5, True), (0.5, 0.5, True), (300, 1, True), (0.01, 2, False)]
)
def test_beta_samples_are_the_exact_quantiles(p, q, interpolated):
    space = ParameterSpace((Parameter("a", "beta", 1.0, 3.0, (p, q)),), {})
    unit = np.r_[0.0, 1e-13, 1e-9, np.random.default_rng(0).random(2000), 1 - 1e-9, 1.0]
    assert distributed(space, unit[None])["a"] == pytest.approx(1 + 2 * stats.beta(p, q).ppf(unit), abs=3e-10)
    assert (_beta_cubics(p, q) is not None) == interpolated
