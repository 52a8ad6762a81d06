"""The order of LOD in the L2 norm, on a coefficient that is rough at the scale of the fine mesh."""

import tempfile
from pathlib import Path

import numpy as np
from _channels import show
from _tables import cube, is_small

import romocp

cells, grids = (16, (2, 4)) if is_small(__doc__) else (128, (2, 4, 8, 16))
with tempfile.TemporaryDirectory() as folder:
    np.save(Path(folder, "k.npy"), 10 ** np.random.default_rng(0).uniform(-1, 1, cells**2 // 4))
    tables = {
        "mesh": cube(cells),
        "fields": {"k": {"file": "k.npy", "shape": [cells // 2] * 2}},
        "equation": {"diffusion": "k"},
        "conditions": {"boundary": {"dirichlet": 0}},
        "objective": {"target": "1 + x", "regularization": 1e-2},
    }
    truth, before = romocp.Problem.from_dict(tables, folder).solve(), None
    show("H", "layers", "state", "order", "control", "order")
    for layers, coarse in enumerate(grids, 1):
        space = {"method": "lod", "coarse": [coarse, coarse], "layers": layers}
        own = romocp.Problem.from_dict(tables | {"multiscale": space}, folder).solve(solver="multiscale")
        pairs = (own.state, truth.state), (own.control, truth.control)
        now = np.array([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs])
        orders = ["", ""] if before is None else np.log2(before / now).round(2)
        show(f"1/{coarse}", layers, f"{now[0]:.1e}", orders[0], f"{now[1]:.1e}", orders[1])
        before = now
