"""`romocp build`."""

from pathlib import Path

import click

from romocp.cli import common
from romocp.cli.info import model_facts, say_facts
from romocp.errors import ConvergenceError


@click.command(short_help="Build a reduced model and store it.")
@common.problem_argument
@click.option("-o", "--output", type=common.PATH, required=True, metavar="MODEL.h5", help="The model file.")
@click.option("--jobs", type=int, metavar="N", help="Workers on this machine; by default one on each core.")
@common.json_option
def command(source: Path, output: Path, jobs: int | None, as_json: bool) -> None:
    """Build a reduced model of PROBLEM that meets its [reduction] tolerance."""
    from romocp.building import build
    from romocp.files.atomic import require_writable

    common.require_other_file(output, source)
    require_writable(output)
    model = build(common.read_problem(source), jobs, progress=True)
    model.save(output)
    say_facts({**model_facts(model), "file": output}, as_json)
    if not model.converged:
        raise ConvergenceError(
            f"The model missed its tolerance. It is written to {output}, and records that."
        )
