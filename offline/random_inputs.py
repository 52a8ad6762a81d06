"""Errors and speed on a random bottom, a coefficient that does not separate, and a lognormal medium.

The first two are examples 6.2 and 6.3 of Ma, Li and Jiang. Their best mean errors are 7e-4 in the state
and 2.5e-2 in the control, at a speed-up of 85.
"""

import argparse
import time
import tomllib
from typing import Any

import numpy as np

import romocp
from romocp.files.examples import examples

COLUMNS = "N", "build s", "state", "control", "ratio", "lowest", "truth ms", "sample us", "speed-up"


def measure(name: str, tables: dict[str, Any], checked: int, timed: int) -> None:
    problem, random = romocp.Problem.from_dict(tables), np.random.default_rng(1)
    model = romocp.build(problem, jobs=1)
    samples = {key: parameter.quantile(random.random(timed)) for key, parameter in model.parameters.items()}
    pairs, truths = [], []
    for index in range(checked):
        values, started = {key: column[index] for key, column in samples.items()}, time.perf_counter()
        truth = problem.solve(values)
        truths.append(time.perf_counter() - started)
        reduced = model.solve(values)
        errors = problem._full_order.errors(values, truth.fields, reduced.fields)
        pairs.append([[reduced.bounds[key], errors[key]] for key in ("state", "control")])
    model.evaluate(samples)
    started = time.perf_counter()
    model.evaluate(samples)
    online, full = (time.perf_counter() - started) / timed, np.median(truths)
    bounds, found = np.transpose(pairs)
    ratios = np.median(bounds.max(axis=0) / found.max(axis=0)), (bounds / found).min()
    figures = model.size, model.record.seconds, *found.mean(axis=1), *ratios, 1e3 * full, 1e6 * online
    print(f"{name:14}" + "".join(f"{figure:10.3g}" for figure in figures) + f"{full / online:10.0f}", end="")
    print("" if model.converged else "  missed its tolerance", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("names", nargs="*", default=["random_bottom", "neumann", "lognormal"])
    arguments = parser.parse_args()
    print(f"{'':14}" + "".join(f"{column:>10}" for column in COLUMNS))
    for name in ["neumann"] if arguments.small else arguments.names:
        tables = tomllib.loads(examples()[name].read_text("utf-8"))
        if arguments.small:
            tables["mesh"]["cells"], tables["reduction"] = [4, 4], {"tolerance": 0.1, "training": 20}
        measure(name, tables, *((2, 10) if arguments.small else (20, 20_000)))


if __name__ == "__main__":
    main()
