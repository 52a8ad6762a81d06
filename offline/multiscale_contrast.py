"""Iterations of `schwarz` with each coarse space, and the spaces' own errors, as the contrast grows."""

from typing import Any

from _channels import channels, errors, show
from _tables import is_small

SPACES: dict[str, dict[str, Any]] = {
    "GMsFEM, 1 mode": {"modes": 1},
    "GMsFEM, default": {},
    "LOD": {"method": "lod"},
    "LOD, weighted": {"method": "lod", "interpolation": "weighted"},
}

cells, coarse, contrasts = (20, 3, [1e2]) if is_small(__doc__) else (120, 10, [1e2, 1e4, 1e6, 1e8])
print("Iterations to 1e-10 (relative L2 errors of state / control in the space, in per cent)")
show("contrast", *SPACES)
for contrast in contrasts:
    line = []
    for space in SPACES.values():
        medium = {"diffusion": f"1 + {contrast} * max(channels, inclusions)"}
        table = space | {"coarse": [coarse, coarse]}
        problem = channels(cells, parameters={"mu": 0.5}, equation=medium, multiscale=table)
        truth, own = problem.solve(solver="schwarz"), problem.solve(solver="multiscale")
        line.append(f"{truth.iterations} ({errors(problem, [(truth, own.fields)])})")
    show(f"{contrast:.0e}", *line)
