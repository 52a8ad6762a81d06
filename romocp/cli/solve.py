"""`romocp solve`."""

import time
from pathlib import Path

import click

from romocp.cli import common
from romocp.files.suffixes import PARAVIEW


@click.command(short_help="Solve the full-order problem once.")
@common.problem_argument
@common.set_option
@click.option("--solver", metavar="NAME", help="In place of the [solver] table's; by default auto.")
@click.option("--tolerance", type=float, help="The solver's relative residual.")
@click.option("-o", "--output", type=common.PATH, metavar="FIELDS.vtu", help="Write the fields for ParaView.")
@common.json_option
def command(
    source: Path,
    settings: tuple[str, ...],
    solver: str | None,
    tolerance: float | None,
    output: Path | None,
    as_json: bool,
) -> None:
    """Solve PROBLEM on its full mesh, with the exact coefficients.

    PROBLEM is a problem file, a model file, or the name of a bundled example.
    """

    given = common.parameter_values(settings)
    remedy = "fields are written for ParaView. Give a name that ends in .vtu."
    common.require_target("-o", output, PARAVIEW, remedy, source)
    problem = common.read_problem(source)
    started = time.perf_counter()
    solution = problem.solve(given, solver, tolerance)
    seconds = time.perf_counter() - started
    written = {} if output is None else {"file": solution.write(output)}
    violation = {} if solution.violation is None else {"violation": solution.violation}
    if as_json:
        names = "parameters", "cost", "outputs", "solver", "iterations", "residual"
        figures = {name: getattr(solution, name) for name in names} | violation
        common.say_json({"title": problem.title, **figures, "seconds": seconds, **written})
        return

    effort = f"{solution.solver}, {solution.iterations} iterations, residual {solution.residual:.1e}"
    results = [("cost", solution.cost), *solution.outputs.items(), *violation.items()]
    rows = [*results, ("solver", f"{effort}, {seconds:.3g} s"), *written.items()]
    common.say_solved(problem.title or str(source), solution.parameters, given, rows)
