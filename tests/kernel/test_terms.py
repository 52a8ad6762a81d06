import numpy as np

from tests.kernel.systems import terms


def test_the_sum_has_the_sample_axis_last():
    total = terms([0, 2], [[[1, 2, 3]], [[10, 20, 30]]])
    weights = np.array([[1.0, 1.0], [7.0, 7.0], [0.5, -1.0]])
    assert total.at(weights).tolist() == [[[6, -9], [12, -18], [18, -27]]]
    assert total.at(weights[:, 0]).tolist() == [[6, 12, 18]]
    assert total.at(weights[:, :0]).shape == (1, 3, 0)


def test_an_empty_sum_is_zero():
    assert terms([], np.zeros((0, 2))).at(np.ones((1, 3))).tolist() == [[0, 0, 0], [0, 0, 0]]


def test_compacting_merges_weights_and_drops_zero_blocks():
    compact = terms([2, 1, 2, 3], [[1, 2], [0, 0], [3, 4], [5, 6]]).compact()
    assert compact.weights.tolist() == [2, 3]
    assert compact.blocks.tolist() == [[4, 6], [5, 6]]
