"""Reduced models in time against their truth: the speed, and bounds and errors on fresh samples."""

import argparse
import time
import timeit
import tomllib
from functools import partial

import numpy as np

import romocp
from romocp.files.examples import examples

CASES = {"heat": (128, 50, 1000, 4), "reactor": (64, 10, 128, 1)}
"""Cells along a side, steps, samples to time, and snapshots in each round of the greedy."""


def compare(name: str, cells: int, steps: int, samples: int, batch: int, small: bool) -> None:
    tables = tomllib.loads(examples()[name].read_text("utf-8"))
    tables["mesh"]["cells"], tables["time"]["steps"] = [cells, cells], steps
    tables["reduction"] |= {"tolerance": 0.1, "training": 4} if small else {"batch": batch}
    started = time.perf_counter()
    model = romocp.build(romocp.Problem.from_dict(tables), jobs=1)
    print(f"{name}, {cells} x {cells} cells, {steps} steps")
    print(f"  built {model.size} vectors in {time.perf_counter() - started:.1f} s. {model.record.message}")
    random = np.random.default_rng(1)
    values = {key: parameter.quantile(random.random(samples)) for key, parameter in model.parameters.items()}
    table = model.evaluate(values)
    online = min(timeit.repeat(partial(model.evaluate, values), number=1, repeat=2)) / samples
    bound = max(table["state_bound"].max(), table["control_bound"].max())
    truth, error = model.record.truth_seconds, model.record.measured_error
    print(f"  largest bound of {samples} samples {bound:.1e}; largest error {error:.1e}")
    print(f"  truth {truth:.2f} s, reduced {1e3 * online:.3f} ms a sample: {truth / online:.0f} times faster")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=CASES)
    parser.add_argument("--small", action="store_true")
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else CASES:
        compare(name, *((2, 2, 8, 1) if arguments.small else CASES[name]), small=arguments.small)


if __name__ == "__main__":
    main()
