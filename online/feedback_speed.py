"""A parametric feedback model against the full Riccati solve: the errors of its gains, and its speed."""

import argparse
import time
import tomllib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import romocp
from romocp.files.examples import examples

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", nargs="?", help="ABCE.mat of the thermal block; by default the example `cooling`")
parser.add_argument("--range", type=float, nargs=2, default=[1e-6, 1e2], help="of its conductivities")
parser.add_argument("--four", action="store_true", help="let its four conductivities vary independently")
parser.add_argument("--small", action="store_true", help="only the smallest cases")
options = parser.parse_args()


def thermal_block(file: str) -> dict[str, Any]:
    names = [f"p{i}" for i in range(1, 5)] if options.four else ["p"]
    weights = [1, *(names if options.four else (f"{share} * p" for share in (0.2, 0.4, 0.6, 0.8)))]
    terms = [{"file": file, "name": f"A{i}", "times": weight} for i, weight in enumerate(weights)]
    return {
        "parameters": {name: {"loguniform": options.range} for name in names},
        "system": {"E": file, "A": terms, "B": file, "C": file},
        "reduction": {"tolerance": 1e-3},
    }


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    started = time.process_time()
    return call(), time.process_time() - started


def gain_of(solve: Callable[..., Any], values: dict[str, float]) -> Any:
    return solve(values).gain


def drawn(count: int) -> dict[str, Any]:
    return {name: p.quantile(random.random(count)) for name, p in model.parameters.items()}


tables = thermal_block(options.file) if options.file else tomllib.loads(examples()["cooling"].read_text())
if options.small:
    tables["mesh"]["cells"], tables["reduction"]["training"] = [4, 1], 8
problem, random, rows = romocp.Problem.from_dict(tables), np.random.default_rng(1), []
model = romocp.build(problem, jobs=1 if options.small else None, progress=not options.small)
print(f"{model.size} basis vectors, built in {model.record.seconds:.0f} s. {model.record.message}")
with threadpool_limits(1):
    for _ in range(2 if options.small else 10):
        values = {name: column[0] for name, column in drawn(1).items()}
        truth, full = timed(partial(gain_of, partial(romocp.lqr, problem), values))
        gain, reduced = timed(partial(gain_of, model.solve, values))
        error = np.linalg.norm(gain - truth) / np.linalg.norm(truth)
        rows.append([error, model.solve(values).bounds["control"] / (error or 1.0), full, reduced])
    batch = timed(partial(model.evaluate, drawn(100)))[1] / 100
errors, ratios = np.array(rows).T[:2]
full, reduced = np.median(np.array(rows), axis=0)[2:]
print(
    f"largest error of the gain {errors.max():.1e}; estimate / error {ratios.min():.2g} to {ratios.max():.2g}"
)
print(f"full solve {1e3 * full:.0f} ms")
print(f"one sample with its gain {1e3 * reduced:.2f} ms: {full / reduced:.0f} times faster")
print(f"in a batch {1e3 * batch:.2f} ms: {full / batch:.0f} times faster")
