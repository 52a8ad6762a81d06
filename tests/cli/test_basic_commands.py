"""example, solve, build and info, and what all commands share."""

import json
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
from click.testing import CliRunner

import romocp
from romocp.cli.main import main

PROBLEM = """
title = "[bold]Plate \\u001b[2J"
parameters.k = { uniform = [0.5, 2] }
mesh = { rectangle = [[0, 0], [1, 1]], cells = [8, 6] }
equation.diffusion = "where(x < 0.5, k, 1)"
conditions.left = { dirichlet = 0 }
objective = { target = "x", regularization = 1e-3 }
outputs.warmth = { mean = "state" }
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("plate.toml").write_text(PROBLEM)


def run(line):
    return CliRunner().invoke(main, line, catch_exceptions=False)


def test_example_lists_writes_and_never_overwrites():
    assert "channels" in json.loads(run("example --json").stdout)["examples"]
    assert [run("example heaters").exit_code for _ in range(2)] == [0, 0]
    assert list(romocp.Problem.from_file("heaters.toml").parameters) == ["k", "loss"]
    Path("heaters.toml").write_text("mine")
    assert (run("example heaters").exit_code, Path("heaters.toml").read_text()) == (2, "mine")


def test_solve_gives_json_and_fields():
    document = json.loads(run("solve plate.toml --set k=0.7 -o out/fields.vtu --json").stdout)
    expected = romocp.Problem.from_file("plate.toml").solve({"k": 0.7})
    assert (document["parameters"], document["cost"]) == ({"k": 0.7}, expected.cost)
    np.testing.assert_array_equal(meshio.read("out/fields.vtu").point_data["control"], expected.control)


def test_solve_prints_medians_and_keeps_text_inert():
    printed = run("solve plate.toml").stdout
    assert "1.25" in printed and "(median)" in printed
    assert "[bold]Plate" in printed and "\x1b" not in printed


def test_build_then_info():
    built = run("build plate.toml -o model.h5 --jobs 1 --json")
    facts = json.loads(run("info model.h5 --json").stdout)
    assert (built.exit_code, json.loads(built.stdout)["size"]) == (0, romocp.load("model.h5").size)
    assert facts["converged"] and facts["measured_error"] <= facts["fresh_bound"] <= 1e-4
    assert json.loads(run("info plate.toml --json").stdout)["nodes"] == 63


def test_a_missed_tolerance_exits_with_3_and_still_writes_the_model():
    Path("plate.toml").write_text(PROBLEM + "reduction.max_size = 2\n")
    result = run("build plate.toml -o model.h5 --jobs 1")
    assert (result.exit_code, romocp.load("model.h5").converged) == (3, False)
    assert "max_size" in result.stderr


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve plat.toml", "plate.toml"),
        ("solve plate.toml --set kk=1", "Did you mean 'k'"),
        ("solve plate.toml --set k", "NAME=VALUE"),
        ("solve plate.toml --set k=1,5", "one number"),
        ("solve plate.toml --set k=-1", "[equation] diffusion"),
        ("solve plate.toml --solver minress", "Did you mean 'minres'"),
        ("solve plate.toml -o fields.txt", ".vtu"),
        ("build plate.toml -o plate.toml", "reads that file"),
        ("build plate.toml -o model.h5 --jobs 0", "jobs"),
        ("info absent.h5", "absent.h5"),
        ("example chanels", "Did you mean 'channels'"),
        ("sovle", "Did you mean 'solve'"),
    ],
)
def test_bad_input_exits_with_2(line, words):
    result = run(line)
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr
    assert Path("plate.toml").read_text() == PROBLEM


def test_help_imports_no_numerical_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "romocp", "--help"], capture_output=True, text=True
    )
    assert done.returncode == 0 and "study" in done.stdout
    assert " numpy" not in done.stderr
