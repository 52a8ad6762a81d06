"""Errors of the multiscale spaces on `channels`, beside tables 1 and 2 of Ma, Li and Jiang.

Their medium is another of the same kind, and their beta is half our regularization.
"""

from typing import Any

from _channels import channels, errors, show
from _tables import is_small

from romocp.multiscale.galerkin import Galerkin
from romocp.multiscale.space import coarse_elements

TABLE_1 = {2e-2: "1.06 / 1.78", 4e-4: "1.03 / 2.63", 1e-5: "0.95 / 5.59"}
TABLE_2 = {5: "52.3 / 69.2", 6: "38.3 / 71.2", 8: "24.3 / 45.7", 10: "1.06 / 1.78", 12: "0.77 / 1.45"}
SPACES: dict[str, dict[str, Any]] = {
    "GMsFEM, 5 modes": {"modes": 5},
    "LOD, 2 layers": {"method": "lod", "layers": 2},
    "LOD, weighted": {"method": "lod", "layers": 2, "interpolation": "weighted"},
}

small = is_small(__doc__)
cells, usual, count = (12, 3, 1) if small else (120, 10, None)


def error(space: dict[str, Any] | None, coarse: int = usual, regularization: float = 4e-4) -> str:
    """Without a space, that of plain coarse finite elements."""
    table = {"coarse": [coarse, coarse], **(space or {})}
    problem = channels(cells, multiscale=table, objective={"regularization": regularization})
    if space:
        return errors(problem)
    discrete: Any = problem._full_order
    hats = coarse_elements(discrete.problem.domain)

    def fields(values: dict[str, float]) -> Any:
        blocks = discrete.problem.blocks_at(values)
        optimum = Galerkin.of_one(blocks, discrete.problem.layout, hats).at(values).solve()
        return discrete.truth(values, blocks, optimum).fields

    return errors(problem, fields)


print("Relative L2 errors of state / control, in per cent\n")
show("modes", "GMsFEM")
for modes in (1, 2, 3, 5, 8, 12)[:count]:
    show(modes, error({"modes": modes}))
print()
show("layers", "LOD", "LOD, weighted")
for layers in (1, 2, 3)[:count]:
    lod = {"method": "lod", "layers": layers}
    show(layers, error(lod), error(lod | {"interpolation": "weighted"}))
print()
show("regularization", "coarse Q1", *SPACES, "paper")
for beta, published in list(TABLE_1.items())[:count]:
    show(beta, *(error(space, usual, beta) for space in (None, *SPACES.values())), published)
print()
show("H", "coarse Q1", *SPACES, "paper")
for coarse, published in list(TABLE_2.items())[:count]:
    show(f"1/{coarse}", *(error(space, coarse, 2e-2) for space in (None, *SPACES.values())), published)
