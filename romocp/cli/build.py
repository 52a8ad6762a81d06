"""`romocp build`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from romocp.cli import common
from romocp.cli.info import model_facts, say_facts
from romocp.errors import ConvergenceError


def build_options(function: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the arguments `jobs` and `scheduler` to a command."""
    jobs = click.option(
        "--jobs", type=int, metavar="N", help="Workers on this machine; by default one on each core."
    )
    scheduler = click.option(
        "--scheduler", metavar="ADDRESS", help="Use the workers of this Dask scheduler instead."
    )
    return jobs(scheduler(function))


@click.command(short_help="Build a reduced model and store it.")
@common.problem_argument
@click.option("-o", "--output", type=common.PATH, required=True, metavar="MODEL.h5", help="The model file.")
@build_options
@common.json_option
def command(source: Path, output: Path, jobs: int | None, scheduler: str | None, as_json: bool) -> None:
    """Build a reduced model of PROBLEM that meets its [reduction] tolerance.

    Finished work is kept in the folder MODEL.h5.checkpoint until the model is written. After an
    interruption, the same command resumes from there.
    """
    from romocp.building import build_to_file

    common.require_other_file(output, source)
    model = build_to_file(common.read_problem(source), output, jobs, scheduler)
    say_facts({**model_facts(model), "file": output}, as_json)
    if not model.converged:
        raise ConvergenceError(
            f"The model missed its tolerance. It is written to {output}, and records that."
        )
