import numpy as np
import pytest
from scipy import stats

import romocp
from romocp.description.designs import training_set
from tests.problems import plain

UNIT = np.linspace(0, 1, 41)


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ({"uniform": [1, 3]}, stats.uniform(1, 2).ppf(UNIT)),
        ({"loguniform": [0.1, 10]}, stats.loguniform(0.1, 10).ppf(UNIT)),
        ({"normal": [5, 0.5]}, stats.truncnorm(-4, 4, 5, 0.5).ppf(UNIT)),
        ({"normal": [0, 1], "range": [7, 9]}, stats.truncnorm(7, 9).ppf(UNIT)),
        ({"lognormal": [1, 0.3]}, np.exp(stats.truncnorm(-4, 4, 1, 0.3).ppf(UNIT))),
        ({"beta": [2, 5], "range": [1, 4]}, stats.beta(2, 5, 1, 3).ppf(UNIT)),
    ],
)
def test_quantiles_match_scipy(table, expected):
    np.testing.assert_allclose(
        plain(parameters={"k": table}).parameters["k"].quantile(UNIT), expected, rtol=1e-9
    )


def test_the_training_set_holds_the_corners():
    samples = training_set(plain()._description.space, 16, np.random.default_rng(0))
    assert {(0.5, 1), (0.5, 2), (2, 1), (2, 2)} <= set(zip(samples["k"], samples["level"], strict=True))


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"kk": 1}, "Did you mean 'k'"),
        ({"k": float("nan")}, "finite"),
        ({"k": -1}, "positive"),
        ([1], "by name"),
    ],
)
def test_bad_values_are_refused(values, words):
    with pytest.raises(romocp.InputError, match=words):
        plain().solve(values)
