"""What the multiscale scripts share: variants of the example `channels`, and errors against the truth."""

import tomllib
from typing import Any

import numpy as np

import romocp
from romocp.files.examples import examples


def channels(cells: int, **changes: dict[str, Any]) -> romocp.Problem:
    """On so many cells along each axis, with some keys of its tables replaced."""
    tables = tomllib.loads(examples()["channels"].read_text())
    tables["mesh"]["cells"] = [cells, cells]
    return romocp.Problem.from_dict(tables | {key: tables.get(key, {}) | new for key, new in changes.items()})


def errors(problem: romocp.Problem, approximate: Any = None) -> str:
    """Relative L2 errors of state and control, in per cent: the mean over each parameter's ends and median.

    `approximate` gives the fields at a sample. By default the solver "multiscale" does.
    """
    samples = [{name: end} for name, p in problem.parameters.items() for end in (p.low, p.high)]
    found = []
    for given in [{}, *samples]:
        truth = problem.solve(given)
        own = approximate(truth.parameters) if approximate else _fields(problem.solve(given, "multiscale"))
        # The second argument sets the scale of the relative error.
        found.append(list(problem._full_order.errors(truth.parameters, own, _fields(truth)).values()))
    return "{:.2f} / {:.2f}".format(*100 * np.mean(found, axis=0))


def show(*cells: Any) -> None:
    print("|", " | ".join(f"{cell!s:>15}" for cell in cells), "|", flush=True)


def _fields(solution: romocp.Solution) -> dict[str, Any]:
    return {"state": solution.state, "control": solution.control}
