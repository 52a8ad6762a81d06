"""The offline stage."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from romocp.description.parameters import Values
from romocp.errors import InputError, notify
from romocp.kinds.interface import FullOrder
from romocp.model import Model
from romocp.problem import Problem
from romocp.reduction.greedy import Greedy, Probe, Progress
from romocp.reduction.interface import Reductor
from romocp.reduction.workers import Workers
from romocp.store.model_file import Contents, Parts
from romocp.truth.solvers import Settings


def build(problem: Problem, jobs: int | None = None, *, progress: bool = False) -> Model:
    """A reduced model that meets the problem's [reduction] tolerance on the whole parameter range.

    `jobs` workers solve for snapshots, by default one on each core; the model does not depend on their
    number. `progress` shows the greedy on standard error. If the tolerance is missed, the model is still
    returned, with `converged` false and a warning that says why.
    """
    if not isinstance(problem, Problem):
        raise InputError("build takes a Problem. Make one with romocp.Problem.from_file(path).")
    started, workers = time.perf_counter(), Workers(jobs)
    description, full_order, settings = problem._description, problem._full_order, problem._settings()
    with _display(progress, description.tables.reduction.tolerance) as show:
        show("preparing the affine system", 0, np.inf)
        reductor = full_order.reductor(settings, workers)
        probe = partial(_probe, full_order, settings)
        record = Greedy(reductor, description.space, description.tables.reduction, workers, probe, show).run(
            started
        )
    if not record.converged:
        notify(
            f"{record.message} The largest error measured against the truth is {record.measured_error:.2g}."
        )
    contents = Contents(
        full_order.kind, description.tables.title, description.space, reductor.reduced(), record
    )
    parts = Parts(
        {"basis": reductor.basis(), "tables": description.source, "inputs": description.inputs.items}
    )
    parts.loaded["full_order"] = reductor.full_order()
    return Model(contents, parts, problem)


def _probe(full_order: FullOrder, settings: Settings, values: Values) -> Probe:
    truth = full_order.solve(values, settings).fields

    def error(reductor: Reductor) -> float:
        fields = reductor.basis().fields(reductor.reduced().evaluate(values, None, False).coordinates())
        errors = list(full_order.errors(values, truth, fields).values())
        return float(max(errors)) if np.isfinite(errors).all() else np.inf

    return error


@contextmanager
def _display(wanted: bool, tolerance: float) -> Iterator[Progress]:
    """A live line on a terminal; elsewhere a line for each change of activity and each tenfold gain."""
    from rich.console import Console

    console = Console(stderr=True, quiet=not wanted, highlight=False)
    last: list[object] = []

    def show(activity: str, size: int, bound: float) -> None:
        figures = (
            f": {size} basis vectors, largest bound {bound:.1e}, tolerance {tolerance:g}" if size else ""
        )
        status.update(f"{activity.capitalize()}{figures}")
        stage = [activity, np.floor(np.log10(bound + 1e-300))]
        if not console.is_terminal and stage != last:
            console.print(f"{activity.capitalize()}{figures}", soft_wrap=True)
            last[:] = stage

    if wanted:
        with console.status("Starting") as status:
            yield show
    else:
        yield lambda activity, size, bound: None
