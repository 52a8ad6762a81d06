"""The time for each sample in a batch against one truth solve, for the two cavities on 64 x 64 cells."""

import argparse
import timeit
import tomllib

import numpy as np

import romocp
from romocp.files.examples import examples


def measure(name: str, cells: int, samples: int) -> str:
    tables = tomllib.loads(examples()[name].read_text("utf-8"))
    tables["mesh"]["cells"] = [cells, cells]
    problem = romocp.Problem.from_dict(tables)
    model, random = romocp.build(problem), np.random.default_rng(0)
    values = {key: parameter.quantile(random.random(samples)) for key, parameter in model.parameters.items()}
    online = min(timeit.repeat(lambda: model.evaluate(values), number=1, repeat=2)) / samples
    truth = min(timeit.repeat(problem.solve, number=1, repeat=2))
    return (
        f"{name}: {model.size} vectors, truth {truth:.3g} s, online {1e6 * online:.3g} us, "
        f"{truth / online:,.0f} times faster"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    small = parser.parse_args().small
    for example in ("cavity_stokes", "cavity_navier_stokes"):
        print(measure(example, *((3, 100) if small else (64, 50_000))), flush=True)
