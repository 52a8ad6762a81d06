import joblib
import numpy as np
import pytest

import romocp
from tests.studies.models import plate, unreliable


@pytest.mark.parametrize("samples", [0, 1, 2, 3])
def test_a_batch_of_any_length_equals_the_loop(samples):
    model, values = plate(), {"lift": np.linspace(0, 1, samples), "k": np.geomspace(0.2, 7, samples)}
    table = model.evaluate(values)
    loop = [model.solve({name: column[i] for name, column in values.items()}) for i in range(samples)]
    assert list(table)[:4] == ["k", "lift", "cost", "far"]
    assert {len(column) for column in table.values()} == {samples}
    assert list(table["cost"]) == pytest.approx([one.cost for one in loop], rel=1e-11)
    assert list(table["far_bound"]) == pytest.approx([one.bounds["far"] for one in loop], rel=1e-3)


def test_samples_above_a_limit_are_redone_with_the_truth_and_marked():
    model, values = plate(max_size=4), {"k": np.geomspace(0.1, 10, 6)}
    plain = model.evaluate(values)
    largest = np.maximum(plain["state_bound"], plain["control_bound"])
    table = model.evaluate(values, truth_above=np.median(largest))
    redone = table["from_truth"]
    assert np.array_equal(redone, largest > np.median(largest))
    assert list(table["cost"][redone]) == [model.problem.solve({"k": k}).cost for k in values["k"][redone]]
    assert np.array_equal(table["cost"][~redone], plain["cost"][~redone])
    assert not table["state_bound"][redone].any()
    with pytest.raises(romocp.InputError, match="truth_above"):
        model.evaluate(values, truth_above=-1)


def test_failed_samples_are_nan_with_a_warning_unless_the_truth_redoes_them():
    model, values = unreliable(0.5), {"lift": [0.2, 0.8]}
    with pytest.warns(UserWarning, match="no solution for 1 of 2"):
        assert list(np.isnan(model.evaluate(values)["cost"])) == [False, True]
    assert model.evaluate(values, truth_above=np.inf)["cost"] == pytest.approx(
        plate().evaluate(values)["cost"]
    )


def test_a_table_converts_to_pandas_and_back():
    pytest.importorskip("pandas")
    frame = plate().evaluate({"k": [0.5, 2.0]}).to_pandas()
    assert list(plate().evaluate(frame[["lift", "k"]])["cost"]) == list(frame["cost"])


def test_a_loaded_model_goes_to_worker_processes(tmp_path):
    plate().save(tmp_path / "model.h5")
    model = romocp.load(tmp_path / "model.h5")
    solutions = joblib.Parallel(2)(joblib.delayed(model.solve)({"k": k}) for k in (0.5, 2.0))
    assert solutions[1].state == pytest.approx(plate().solve({"k": 2.0}).state)
