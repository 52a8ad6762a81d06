"""Errors of the multiscale spaces on `channels`, beside tables 1 and 2 of Ma, Li and Jiang.

Their medium is another of the same kind, and their beta is half our regularization.
"""

from functools import cache
from typing import Any

from _channels import channels, errors, show
from _tables import is_small

import romocp
from romocp.multiscale.galerkin import Galerkin
from romocp.multiscale.space import coarse_elements

TABLE_1 = {2e-2: "1.06 / 1.78", 4e-4: "1.03 / 2.63", 1e-5: "0.95 / 5.59"}
TABLE_2 = {5: "52.3 / 69.2", 6: "38.3 / 71.2", 8: "24.3 / 45.7", 10: "1.06 / 1.78", 12: "0.77 / 1.45"}
WEIGHTED: dict[str, Any] = {"method": "lod", "interpolation": "weighted"}
SPACES: dict[str, dict[str, Any]] = {
    "coarse Q1": {},
    "GMsFEM, 5 modes": {"modes": 5},
    "LOD, 2 layers": {"method": "lod", "layers": 2},
    "LOD, weighted": WEIGHTED | {"layers": 2},
}

cells, usual, count = (20, 3, 1) if is_small(__doc__) else (120, 10, None)


@cache
def problem(coarse: int, **space: Any) -> romocp.Problem:
    return channels(
        cells,
        parameters={"beta": {"loguniform": [1e-5, 2e-2]}},
        objective={"regularization": "beta"},
        multiscale={"coarse": [coarse, coarse], **space},
    )


@cache
def truths(beta: float) -> list[romocp.Solution]:
    return [problem(usual).solve({"mu": mu, "beta": beta}) for mu in (0.0, 0.5, 1.0)[:count]]


@cache
def error(coarse: int = usual, beta: float = 4e-4, **space: Any) -> str:
    """Without a space, that of plain coarse finite elements."""
    own = problem(coarse, **space)
    discrete: Any = own._full_order
    basis = discrete.space().prolongation if space else coarse_elements(discrete.problem.domain)

    def fields(values: dict[str, float]) -> Any:
        blocks = discrete.problem.blocks_at(values)
        optimum = Galerkin.of_one(blocks, discrete.problem.layout, basis).at(values).solve()
        return discrete.truth(values, blocks, optimum).fields

    return errors(own, ((truth, fields(truth.parameters)) for truth in truths(beta)))


print("Relative L2 errors of state / control, in per cent: the mean over mu = 0, 0.5 and 1\n")
show("modes", "GMsFEM")
for modes in (1, 2, 3, 5, 8, 12)[:count]:
    show(modes, error(modes=modes))
print()
show("layers", "LOD", "LOD, weighted")
for layers in (1, 2, 3)[:count]:
    show(layers, error(method="lod", layers=layers), error(**WEIGHTED, layers=layers))
print()
show("regularization", *SPACES, "paper")
for beta, published in list(TABLE_1.items())[:count]:
    show(beta, *(error(usual, beta, **space) for space in SPACES.values()), published)
print()
show("H", *SPACES, "paper")
for coarse, published in list(TABLE_2.items())[:count]:
    show(f"1/{coarse}", *(error(coarse, 2e-2, **space) for space in SPACES.values()), published)
