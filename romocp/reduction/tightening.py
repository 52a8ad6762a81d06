"""Deciding when empirical interpolation, not the basis, limits the bound."""

from collections.abc import Sequence

import numpy as np

from romocp.affine.remainders import Remainder
from romocp.description.parameters import Values
from romocp.description.schema import ReductionTable
from romocp.reduced.interface import Reduced

_FINEST = 1e-13


class Tightening:
    """Holds the `accuracy` that the interpolation should have."""

    def __init__(self, table: ReductionTable) -> None:
        self._table = table
        self.accuracy = float(np.clip(1e-4 * table.tolerance, _FINEST, 1e-4))
        self.limitation: str | None = None
        """What to tell the user, once no finer interpolation can be had."""

    def tighten(
        self, remainders: Sequence[Remainder], model: Reduced, exact: Reduced, values: Values
    ) -> bool:
        """Lower `accuracy` if that helps at this sample. `exact` is the model less its interpolation error."""
        if not remainders or self.limitation:
            return False
        whole, rest, tolerance = _worst(model, values), _worst(exact, values), self._table.tolerance
        excess = (whole - rest) / tolerance
        if not (excess > 0.2 and rest < max(whole / 2, tolerance)):
            return False
        terms = max(len(r.error.weights) - len(r.error.checks) for r in remainders)
        if self.accuracy <= _FINEST or terms >= self._table.interpolation_terms:
            places = ", ".join(dict.fromkeys(remainder.place for remainder in remainders))
            self.limitation = (
                f"The interpolation of {places} limits the accuracy. Raise [reduction] interpolation_terms "
                f"(now {self._table.interpolation_terms}), or make the dependence on the parameters smoother."
            )
            return False
        self.accuracy = max(self.accuracy / (50 * excess), _FINEST)
        return True


def _worst(reduced: Reduced, values: Values) -> float:
    columns = reduced.evaluate(values, None, False).columns
    return float(max(columns["state_bound"], columns["control_bound"]))
