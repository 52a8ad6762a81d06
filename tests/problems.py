"""Problems for the tests: a small plain one, the bundled ones made coarse, and random ones."""

import copy
import tomllib
import warnings

import numpy as np

import romocp
from romocp.files.examples import examples

PLAIN = {
    "parameters": {"k": {"uniform": [0.5, 2.0]}, "level": {"uniform": [1.0, 2.0]}},
    "mesh": {"rectangle": [[0, 0], [1, 1]], "cells": [10, 8]},
    "equation": {"diffusion": "where(x < 0.5, k, 1)"},
    "conditions": {"left": {"dirichlet": 0}},
    "objective": {"target": "level * x * (1 + y)", "regularization": 1e-3},
    "outputs": {"warmth": {"mean": "state"}},
}


def changed(base, **changes):
    """A copy of the tables with keys added or replaced. None removes a table or a key."""
    tables = copy.deepcopy(base)
    for name, change in changes.items():
        tables[name] = tables.get(name, {}) | change if isinstance(change, dict) else change
    return tables


def plain(**changes):
    return romocp.Problem.from_dict(changed(PLAIN, **changes))


def example(name, **changes):
    return romocp.Problem.from_dict(changed(tomllib.loads(examples()[name].read_text("utf-8")), **changes))


def build_quietly(problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", romocp.errors.Notice)
        return romocp.build(problem, jobs=1)


def draws(model, count, seed=0):
    random = np.random.default_rng(seed)
    return [
        {name: float(p.quantile(random.random(1))[0]) for name, p in model.parameters.items()}
        for _ in range(count)
    ]


def errors_and_bounds(model, values):
    """Each true error with its bound, by name."""
    truth, reduced = model.problem.solve(values), model.solve(values)
    errors = model.problem._full_order.errors(values, truth.fields, reduced.fields)
    errors["cost"] = abs(truth.cost - reduced.cost)
    errors |= {name: abs(value - reduced.outputs[name]) for name, value in truth.outputs.items()}
    return {name: (error, reduced.bounds[name]) for name, error in errors.items()}


def random_tables(seed):
    """A stationary problem that mixes every kind of coefficient, condition, control and observation."""
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    dimension = pick(2, 2, 2, 3)
    contrast = pick(1, 1e2, 1e6)
    scalar = pick(
        "where(x < 0.5, k, 1)",
        "1 + (k - 1) * core",
        f"k * (1 + {contrast} * core)",
        "k + x * y + 0.2 * sin(3 * a) * y",
        1,
    )
    tensor = [[f"{scalar} + 1" if i == j else "0.3 * a" for j in range(dimension)] for i in range(dimension)]
    conditions = pick(
        {"left": {"dirichlet": 0}},
        {"left": {"dirichlet": "a * y"}, "bottom": {"neumann": "k"}},
        {"left": {"robin": ["1 + a", "a * y"]}},
        {"left": {"dirichlet": 1}, "top": {"robin": ["k", 1]}},
        {},
    )
    control = pick({}, {"region": "core"}, {"region": "right"}, {"region": "east"})
    control |= pick({}, {}, {"space": "cellwise"}, {"actuators": ["1", "y", pick("y^2", "a + y^2")]})
    return {
        "parameters": {
            "k": {"loguniform": pick([0.5, 2], [0.1, 10])},
            "a": pick({"uniform": [0, 1]}, {"beta": [2, 3]}, {"normal": [0.5, 0.1]}),
            "beta": pick(1e-2, 1e-4, 1e-7, {"loguniform": [1e-5, 1e-2]}),
        },
        "mesh": {
            **(
                {"rectangle": [[0, 0], [1, 1]], "cells": [12, 10]}
                if dimension == 2
                else {"box": [[0] * 3, [1] * 3], "cells": [6, 5, 3]}
            ),
            "simplices": pick(False, True),
        },
        "regions": {"core": "0.3 < x < 0.7 and 0.2 < y < 0.8", "west": "x < 0.3", "east": "x > 0.6"},
        "equation": {
            "diffusion": pick(scalar, scalar, scalar, [scalar, *[0.5] * (dimension - 1)], tensor),
            "velocity": pick(None, None, None, ["a * y", *[0.2] * (dimension - 1)]),
            "reaction": pick(0, 0, "3 * a" if conditions else "0.1 + 3 * a", "(a - 0.6) * core / 5"),
            "source": pick(0, "a * x + k * core"),
        },
        "conditions": conditions,
        "control": control,
        "objective": {
            "target": pick("1 + a * x * y", "sin(3 * x + a) + k * y"),
            "regularization": "beta",
            "region": pick("domain", "domain", "core", "west", "top"),
        },
        "outputs": {
            "level": {"mean": "state", "region": pick("east", "top")},
            "probe": {"point": [0.45] * dimension},
            "effort": {"integral": "control"},
        },
        "reduction": {"tolerance": 1e-3, "max_size": pick(4, 8, 16, 40), "training": 40},
    }
