"""A parameter study: the optimal cost of heating a plate, over its conductivity and its heat loss.

python online/parameter_study.py [--small]
"""

import sys
from pathlib import Path

import numpy as np

import romocp

DATA = Path(__file__).parents[1] / "data"


def main(small: bool) -> None:
    model = romocp.build(romocp.Problem.from_file(DATA / "heaters.toml"))
    points = 5 if small else 500
    k, loss = np.meshgrid(np.geomspace(0.2, 5.0, points), np.linspace(0.5, 5.0, points))
    table = model.evaluate({"k": k.ravel(), "loss": loss.ravel()}, truth_above=1e-4)
    print(f"{k.size:,} samples, of which {table['from_truth'].sum()} needed the truth")

    for label, index in (("cheapest", table["cost"].argmin()), ("dearest", table["cost"].argmax())):
        solution = model.solve({name: table[name][index] for name in model.parameters})
        print(f"The {label}: {solution.parameters}")
        print(f"  cost {solution.cost:.8f} +- {solution.bounds['cost']:.1e}, powers {solution.control}")


if __name__ == "__main__":
    main("--small" in sys.argv)
