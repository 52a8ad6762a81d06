"""Seconds for a multiscale space on one worker and on two, with patches of the same size on each mesh.

The times include the start of the worker processes, and the serial work before and after the patches.
"""

import time
from typing import Any

from _channels import channels, show
from _tables import is_small
from joblib.externals.loky import get_reusable_executor

from romocp.reduction.workers import Workers


def seconds(cells: int, method: str, jobs: int) -> float:
    discrete: Any = channels(cells, multiscale={"method": method, "coarse": [cells // 12] * 2})._full_order
    started = time.perf_counter()
    discrete.space(Workers(jobs))
    elapsed = time.perf_counter() - started
    get_reusable_executor(reuse=True).shutdown()
    return elapsed


sizes = [24] if is_small(__doc__) else [120, 240, 480]
seconds(24, "lod", 1)  # imports
show("method", "mesh", "patches", "one worker", "ms a patch", "two workers", "speed-up")
for method in ("gmsfem", "lod"):
    for cells in sizes:
        patches = (cells // 12 + (method == "gmsfem")) ** 2
        one, two = seconds(cells, method, 1), seconds(cells, method, 2)
        figures = (f"{figure:.2f}" for figure in (one, 1000 * one / patches, two, one / two))
        show(method, f"{cells}²", patches, *figures)
