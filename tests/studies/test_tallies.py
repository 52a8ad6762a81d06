import numpy as np
import pytest

from romocp.studies.tallies import Column, Sketch, by_replicate


def test_a_sketch_keeps_the_ranks_of_a_long_stream_in_the_middle_and_the_tails():
    values, sketch = np.random.default_rng(0).lognormal(0, 3, 2_000_000), Sketch()
    for block in values.reshape(100, -1):
        sketch.add(block)
    levels = np.array([1e-4, 0.01, 0.5, 0.9, 0.9999])
    ranks = np.searchsorted(np.sort(values), sketch.quantiles(levels)) / len(values)
    assert (abs(ranks - levels) < 1e-3 * np.sqrt(levels * (1 - levels))).all()
    assert list(sketch.quantiles([0, 1])) == [values.min(), values.max()]


def test_a_small_deviation_of_a_large_value_keeps_its_digits():
    values, column = 1e9 + 1e-3 * np.random.default_rng(0).standard_normal(4000), Column()
    for block in values.reshape(5, -1):
        column.add(block, None, by_replicate(np.ones(len(block))))
    assert column.std == pytest.approx((values - 1e9).std(ddof=1), rel=1e-9)
