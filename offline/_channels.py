"""What the multiscale scripts share: variants of the example `channels`, and errors against the truth."""

import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

import romocp
from romocp.arrays import Array
from romocp.files.examples import examples


def channel_tables(cells: int, **changes: dict[str, Any]) -> dict[str, Any]:
    """On so many cells along each axis, with some keys of its tables replaced."""
    tables = tomllib.loads(examples()["channels"].read_text("utf-8"))
    tables["mesh"]["cells"] = [cells, cells]
    return tables | {key: tables.get(key, {}) | new for key, new in changes.items()}


def channels(cells: int, **changes: dict[str, Any]) -> romocp.Problem:
    return romocp.Problem.from_dict(channel_tables(cells, **changes))


def errors(problem: romocp.Problem, pairs: Iterable[tuple[romocp.Solution, Mapping[str, Array]]]) -> str:
    """The mean L2 errors of state and control, in per cent of the truth, over pairs of truth and fields."""
    measure = problem._full_order.errors  # relative to its last argument
    found = [list(measure(truth.parameters, fields, truth.fields).values()) for truth, fields in pairs]
    return "{:.2f} / {:.2f}".format(*100 * np.mean(found, axis=0))


def show(*cells: Any) -> None:
    print("|", " | ".join(f"{cell!s:>15}" for cell in cells), "|", flush=True)
