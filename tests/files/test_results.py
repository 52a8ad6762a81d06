import csv
import io
import json
import subprocess
import sys

import h5py
import numpy as np
import pytest

from romocp.errors import InputError
from romocp.files.results import require_table_path, write_csv, write_table

CHUNK = {
    "cost": np.array([0.1, np.nan, -np.inf]),
    "a/b": np.array(["é", 'say "hi",\nthen', ""], dtype=object),
    "certified": np.array([True, False, True]),
    "n": np.array([1, -2, 3]),
}
EMPTY = {name: column[:0] for name, column in CHUNK.items()}


def rows(*chunks):
    stream = io.StringIO()
    write_csv(stream, chunks)
    return list(csv.reader(io.StringIO(stream.getvalue())))


def test_csv_has_one_header_for_all_chunks():
    body = [["0.1", "é", "true", "1"], ["nan", 'say "hi",\nthen', "false", "-2"], ["-inf", "", "true", "3"]]
    assert rows(EMPTY, CHUNK, dict(reversed(CHUNK.items()))) == [list(CHUNK), *body, *body]
    assert rows(EMPTY) == [list(CHUNK)]


def test_every_float_comes_back():
    values = np.random.default_rng(0).integers(0, 2**64, (5000, 2), dtype=np.uint64).view(float)
    read = np.array(rows({"a": values[:, 0], "b": values[:, 1]})[1:], dtype=float)
    assert np.array_equal(read, values, equal_nan=True)


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\tx"])
def test_text_cannot_become_a_formula(text):
    assert rows({text: np.array([text, "-1.5e-3", "a;=1"])}) == [["'" + text]] * 2 + [["-1.5e-3"], ["a;'=1"]]


def test_json_is_strict(tmp_path):
    write_table(tmp_path / "out.json", [EMPTY, CHUNK, CHUNK])
    read = json.loads((tmp_path / "out.json").read_bytes(), parse_constant=pytest.fail)
    assert len(read) == 6
    assert read[3] == {"cost": 0.1, "a/b": "é", "certified": True, "n": 1}
    assert read[1]["cost"] is None


def test_hdf5_holds_a_dataset_for_each_column(tmp_path):
    write_table(tmp_path / "out.H5", [EMPTY, CHUNK, CHUNK])
    with h5py.File(tmp_path / "out.H5") as file:
        assert list(file) == ["cost", "a%2Fb", "certified", "n"]
        assert np.array_equal(file["cost"], np.tile(CHUNK["cost"], 2), equal_nan=True)
        assert file["a%2Fb"].asstr()[:].tolist() == CHUNK["a/b"].tolist() * 2
        assert file["certified"].dtype == bool


@pytest.mark.parametrize("name", ["out.csv", "out.json", "out.h5"])
def test_a_failure_half_way_keeps_the_old_table(tmp_path, name):
    def chunks():
        yield CHUNK
        raise InputError("a bad row")

    (tmp_path / name).write_text("old")
    with pytest.raises(InputError, match="a bad row"):
        write_table(tmp_path / name, chunks())
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


FULL_DISK = """
import resource, sys, numpy
from romocp.errors import InputError
from romocp.files.results import write_table
import h5py
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
for path in sys.argv[1:]:
    try:
        write_table(path, [{"a": numpy.linspace(0, 1, 100_000)}] * 2)
    except InputError as error:
        print(error)
"""


def test_a_full_disk_is_named_and_keeps_the_old_table(tmp_path):
    pytest.importorskip("resource")
    paths = [tmp_path / name for name in ("out.csv", "out.json", "out.h5")]
    for path in paths:
        path.write_text("old")
    run = subprocess.run([sys.executable, "-c", FULL_DISK, *paths], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    assert [line.split(": ")[0] for line in run.stdout.splitlines()] == [f"Cannot write {p}" for p in paths]
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"] * 3


def test_an_unknown_suffix_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"\.csv, \.json, \.h5"):
        require_table_path(tmp_path / "out.xlsx")
