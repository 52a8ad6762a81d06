"""A feedback as an HDF5 file of plain arrays, which docs/feedback.md describes."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from romocp import __version__
from romocp.files.atomic import replacing
from romocp.files.hdf5 import new_hdf5

if TYPE_CHECKING:
    from romocp.feedback.result import Feedback


def write_hdf5(feedback: "Feedback", path: Path) -> None:
    factor, core = feedback.factors
    with replacing(path) as temporary, new_hdf5(temporary) as file:
        file.attrs.update(
            format=np.bytes_("romocp feedback"),
            written_by=np.bytes_(f"romocp {__version__}"),
            solver=np.bytes_(feedback.solver),
            horizon=feedback.horizon or np.inf,
            residual=feedback.residual,
            cost=feedback.cost(),
        )
        file.create_group("parameters").attrs.update(feedback.parameters)
        file.update(gain=feedback.gain, times=feedback.times, L=factor, D=core)
        gains = file.create_dataset("gains", (len(feedback.times), *feedback.gain.shape), float)
        for index, time in enumerate(feedback.times):
            gains[index] = feedback.gain_at(time)
        if (canvas := feedback._full_order.canvas) is not None:
            file.update(points=feedback.points, cells=canvas.mesh.cells)
