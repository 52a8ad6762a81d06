"""The Riccati solvers against pyMOR's RADI, and against each other. Needs the extra `bench`."""

import argparse
import time
import tomllib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from _channels import show
from pymor.core.logger import set_log_levels
from pymor.solvers.matrix_equations.equations import RiccatiEquation
from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver
from threadpoolctl import threadpool_limits

import romocp
from romocp.files.examples import examples

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("stem", nargs="?", help="of STEM.E, STEM.A, STEM.B and STEM.C; by default a small plate")
parser.add_argument("--horizon", type=float, default=4500.0)
parser.add_argument("--steps", type=int, nargs="*", default=[], help="for splitting; 0 lets it choose")
parser.add_argument("--small", action="store_true", help="only the smallest cases")
options = parser.parse_args()
tables: dict[str, Any] = {"system": {key: f"{options.stem}.{key}" for key in "EABC"}}
if options.stem is None:
    tables = tomllib.loads(examples()["cooling"].read_text("utf-8"))
    tables["equation"]["reaction"], tables["mesh"]["cells"] = 0, [8, 4] if options.small else [96, 48]


def ours(solver: str, tolerance: float | None = None, **lqr: Any) -> Callable[[], Any]:
    problem = romocp.Problem.from_dict(tables | {"lqr": lqr})
    return lambda: romocp.lqr(problem, solver=solver, tolerance=tolerance).gain


def theirs(system: Any) -> Any:
    equation = RiccatiEquation.from_matrices(
        system.dynamics.tocsc(), system.mass.tocsc(), system.inputs, system.outputs, trans=True
    )
    factor = equation.solve_lr(RADIRiccatiSolver(radi_tol=1e-10)).to_numpy()
    return (system.inputs.T @ factor) @ (system.mass.T @ factor).T


def measure(name: str, solve: Callable[[], Any], exact: Any, repeats: int) -> None:
    seconds = np.inf
    for _ in range(1 if options.small else repeats):
        started = time.process_time()
        gain = solve()
        seconds = min(seconds, time.process_time() - started)
    show(name, f"{seconds:.3g}", f"{np.linalg.norm(gain - exact) / np.linalg.norm(exact):.1e}")


set_log_levels({"pymor": "ERROR"})
with threadpool_limits(1), np.errstate(divide="ignore", invalid="ignore"):  # in pyMOR's shifts
    show("solver", "seconds", "gain's error")
    tight = romocp.lqr(romocp.Problem.from_dict(tables | {"lqr": {}}), solver="radi", tolerance=1e-14)
    measure("pyMOR", partial(theirs, tight._system), tight.gain, 2)
    measure("radi", ours("radi"), tight.gain, 2)
    finite = ours("krylov", 1e-9, horizon=options.horizon)()
    measure("krylov", ours("krylov", horizon=options.horizon), finite, 2)
    for steps in options.steps:
        splitting = ours("splitting", horizon=options.horizon, steps=steps or None)
        measure(f"splitting {steps or ''}", splitting, finite, 1)
