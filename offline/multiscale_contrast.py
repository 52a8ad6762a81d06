"""Iterations of `schwarz` with each coarse space, and the spaces' own errors, as the contrast grows."""

from typing import Any

from _channels import channels, errors, show
from _tables import is_small

import romocp

SPACES: dict[str, dict[str, Any]] = {
    "GMsFEM": {},
    "LOD": {"method": "lod"},
    "LOD, weighted": {"method": "lod", "interpolation": "weighted"},
}


def steps(problem: romocp.Problem, tolerance: float) -> str:
    try:
        return str(problem.solve(solver="schwarz", tolerance=tolerance, max_iterations=200).iterations)
    except romocp.ConvergenceError:
        return "-"


cells, coarse, contrasts = (20, 3, [1e2]) if is_small(__doc__) else (120, 10, [1e2, 1e4, 1e6, 1e8])
print("Iterations to 1e-8 and 1e-10 (relative L2 errors of state / control in the space, in per cent)")
show("contrast", *SPACES)
for contrast in contrasts:
    line, medium = [], {"diffusion": f"1 + {contrast} * max(channels, inclusions)"}
    for space in SPACES.values():
        table = space | {"coarse": [coarse, coarse]}
        problem = channels(cells, parameters={"mu": 0.5}, equation=medium, multiscale=table)
        error = errors(problem, [(problem.solve(), problem.solve(solver="multiscale").fields)])
        line.append(f"{steps(problem, 1e-8)}, {steps(problem, 1e-10)} ({error})")
    show(f"{contrast:.0e}", *line)
