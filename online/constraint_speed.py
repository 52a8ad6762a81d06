"""A sample in a batch of a model with bounds, against the truth, on one core."""

import argparse
import time
import tomllib
from collections.abc import Callable
from typing import Any

import numpy as np

import romocp
from romocp.files.examples import examples

HEATERS = {"actuators": ["x < 0.5", "x > 0.5 and y < 0.5", "x > 0.5 and y > 0.5"], "bounds": [0, 3]}
CASES: dict[str, tuple[str, int, dict[str, Any], int]] = {  # example, cells, changes, samples
    "actuators": ("heaters", 128, {"control": {"bounds": [0, 3]}}, 100_000),
    "actuators-in-time": ("heat", 128, {"control": HEATERS, "time": {"steps": 50}}, 500),
    "distributed": ("bounded", 48, {}, 300),
}


def seconds(call: Callable[..., Any], *arguments: Any) -> float:
    """Processor time, which counts all threads."""
    started = time.process_time()
    call(*arguments)
    return time.process_time() - started


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--case", choices=CASES, default="actuators")
parser.add_argument("--small", action="store_true", help="a coarse mesh and few samples")
options = parser.parse_args()
name, cells, changes, samples = CASES[options.case]
if options.small:
    cells, samples, changes = 6, 100, changes | {"reduction": {"tolerance": 0.1}}
tables = tomllib.loads(examples()[name].read_text("utf-8"))
for table, keys in (changes | {"mesh": {"cells": [cells, cells]}}).items():
    tables[table] = tables.get(table, {}) | keys
problem = romocp.Problem.from_dict(tables)
model, random = romocp.build(problem, jobs=1), np.random.default_rng(0)
values = {name: parameter.quantile(random.random(samples)) for name, parameter in model.parameters.items()}
online = min(seconds(model.evaluate, values) for _ in range(2)) / samples
truth = np.median([seconds(problem.solve, {name: v[i] for name, v in values.items()}) for i in range(3)])
record = model.record
print(f"{model.size} basis vectors, bound {record.fresh_bound:.1e}, error {record.measured_error:.1e}")
print(f"truth {1e3 * truth:.0f} ms, reduced {1e3 * online:.3g} ms: {truth / online:.0f} times faster")
