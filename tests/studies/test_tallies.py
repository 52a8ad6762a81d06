import numpy as np
import pytest

from romocp.studies.tallies import Column, Sketch, by_replicate


@pytest.mark.parametrize("shape", [np.negative, lambda z: np.exp(3 * z), lambda z: np.sinh(5 * z)])
def test_a_sketch_keeps_the_ranks_of_a_long_stream_in_the_middle_and_the_tails(shape):
    values, sketch = shape(np.random.default_rng(0).standard_normal(1_000_000)), Sketch()
    for block in values.reshape(40, -1):
        sketch.add(block)
    levels = np.array([1e-4, 0.01, 0.5, 0.9, 0.9999])
    ranks = np.array([np.mean(values < quantile) for quantile in sketch.quantiles(levels)])
    assert (abs(ranks - levels) < 1e-3 * np.sqrt(levels * (1 - levels))).all()
    assert list(sketch.quantiles([0, 1])) == [values.min(), values.max()]


def test_values_that_many_samples_share_are_exact_quantiles():
    sketch = Sketch()
    sketch.add(np.clip(np.random.default_rng(0).standard_normal(50_000), -0.3, 0.7))
    sketch.add(np.full(20_000, 0.7))
    assert list(sketch.quantiles([0.1, 0.7, 0.95])) == [-0.3, 0.7, 0.7]


def test_a_small_deviation_of_a_large_value_keeps_its_digits():
    values, column = 1e9 + 1e-3 * np.random.default_rng(0).standard_normal(4000), Column()
    for block in values.reshape(5, -1):
        column.add(block, None, by_replicate(np.ones(len(block))))
    assert column.std == pytest.approx((values - 1e9).std(ddof=1), rel=1e-9)
