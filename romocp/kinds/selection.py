"""Which kind of problem a description is. Each kind's module is imported only when it is needed."""

import importlib
import importlib.util

from romocp.description.checking import refuse
from romocp.description.description import Description
from romocp.errors import InputError
from romocp.kinds.interface import FullOrder


def full_order(description: Description) -> FullOrder:
    """The class `Discretisation` of the kind's module, made from the description."""
    module, cause = _module(description)
    if importlib.util.find_spec(f"romocp.kinds.{module}") is None:
        raise InputError(f"{cause}: this version of romocp does not solve such problems. Remove it.")
    return importlib.import_module(f"romocp.kinds.{module}").Discretisation(description)


def _module(description: Description) -> tuple[str, str]:
    tables = description.tables
    if tables.objective is not None and tables.objective.state_bounds is None:
        refuse(tables.objective, ["state_penalty"], "[objective]", "it needs state_bounds. Remove it.")
    if tables.operators is not None:
        return "operators", "[operators]"
    if tables.lqr is not None or tables.system is not None:
        return "feedback", "[lqr]" if tables.lqr else "[system]"
    if tables.equation.kind != "scalar":
        return "reactor" if tables.equation.kind == "reaction-diffusion" else "flow", "[equation] kind"
    if tables.control.bounds is not None:
        return "bounded", "[control] bounds"
    if tables.objective is not None and tables.objective.state_bounds is not None:
        return "bounded", "[objective] state_bounds"
    if tables.time is not None:
        return "transient", "[time]"
    return "stationary" if tables.multiscale is None else "multiscale", "[multiscale]"
