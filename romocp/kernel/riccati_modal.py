"""The algebraic Riccati equation of a diffusive system with few inputs, in the modes of its symmetric part.

With A = -diag(r) the equation reads X_ij = (H - k k')_ij / (r_i + r_j), where k = X B. So the gain k is the
only unknown, and a Newton step is one linear system for it, however stiff A is. The skew part of A goes to
the right-hand side. That iteration has imaginary eigenvalues, for which a two-term recurrence is the fastest.
"""

import numpy as np

from romocp.arrays import Array
from romocp.kernel.lapack import probe

_STEPS = 50
_MOST_SKEW = 2.0
_STALE = 0.2  # the change in the gain that calls for a new Jacobian
_ROUGH = 0.01
_SAFETY = 4.0


def steady(
    dynamics: Array, inputs: Array, cost: Array, watched: Array, tolerance: float
) -> tuple[Array, float] | None:
    """The stabilising X of A'X + XA - XBB'X + H = 0, and the relative error left in X B, X w and w'X w.

    w is `watched`. None if the symmetric part of A is not negative definite, or if the skew part
    is too large beside it.
    """
    try:
        rates, modes = np.linalg.eigh((dynamics + dynamics.T) / -2)
        if not rates[0] > 0:
            return None
        skew = modes.T @ ((dynamics - dynamics.T) / 2) @ modes
        found = _iterate(rates, skew, modes.T @ inputs, modes.T @ cost @ modes, modes.T @ watched, tolerance)
        if found is None:
            return None
        value, left = found
        diagonal = abs(value.diagonal())  # as A is stable, no other solution is semidefinite
        np.linalg.cholesky(value + np.diag(0.1 * diagonal + 1e-9 * diagonal.max()))
    except np.linalg.LinAlgError:
        return None
    return modes @ value @ modes.T, left


def _iterate(
    rates: Array, skew: Array, inputs: Array, cost: Array, watched: Array, tolerance: float
) -> tuple[Array, float] | None:
    if not (radius := _radius(rates, skew)) <= _MOST_SKEW:
        return None
    weight, cauchy = 2 / (1 + np.hypot(1, radius)), 1 / (rates[:, None] + rates)
    centre, value = _start(cauchy, inputs, cost)
    older, inverse, changes = value, None, [np.inf] * 4
    for _ in range(_STEPS):
        gain = value @ inputs
        if inverse is None or _ratio(gain - centre, gain) > _STALE:
            centre, inverse = gain, np.linalg.inv(_jacobian(cauchy, inputs, gain))
        half = value @ (skew - inputs.dot(gain.T / 2))
        image = cauchy * (cost + half + half.T)
        step = (inverse @ (image @ inputs - gain).ravel()).reshape(gain.shape)
        image -= cauchy * _both_ways(centre, step)
        seen = image @ watched
        moved = seen - value @ watched
        change = max(_ratio(step, gain), _ratio(moved, seen), _ratio(watched.T @ moved, watched.T @ seen))
        # The errors rotate, so one change alone can be small by chance.
        left = _SAFETY * max(change, (radius * weight / 2 + 1e-3) * changes[-1])
        if left <= tolerance:
            return image, left
        if not change < max(changes[-4:]):  # strong feedback can amplify the skew part
            break
        if change > changes[-2] / 2:
            inverse = None
        changes.append(change)
        older, value = value, weight * image + (1 - weight) * older
    return None


def _start(cauchy: Array, inputs: Array, cost: Array) -> tuple[Array, Array]:
    """Roughly k and X without the skew part, by Newton's method from zero."""
    source = cauchy * cost
    gain = load = source @ inputs
    for _ in range(_STEPS):
        residual = load - gain - (cauchy * gain.dot(gain.T)) @ inputs
        step = np.linalg.solve(_jacobian(cauchy, inputs, gain), residual.ravel()).reshape(gain.shape)
        gain = gain + step
        if not _ratio(step, gain) > _ROUGH:
            break
    return gain, source - cauchy * _both_ways(gain - step, (gain + step) / 2)


def _jacobian(cauchy: Array, inputs: Array, gain: Array) -> Array:
    """Of k + (cauchy * k k') B, with k flattened."""
    n, m = gain.shape
    jacobian = np.empty((n, m, n, m))
    for a, c in np.ndindex(m, m):
        jacobian[:, a, :, c] = cauchy * np.outer(gain[:, c], inputs[:, a])
    own = cauchy @ (inputs[:, :, None] * gain[:, None, :]).reshape(n, -1)
    jacobian[np.arange(n), :, np.arange(n), :] += own.reshape(n, m, m) + np.eye(m)
    return jacobian.reshape(n * m, -1)


def _radius(rates: Array, skew: Array) -> float:
    """The norm of the skew part in the energy of the symmetric part, by the power method."""
    scale, vector = rates**-0.5, probe(len(rates))
    for _ in range(8):
        vector = scale * (skew @ (scale * vector)) / (np.linalg.norm(vector) + 1e-300)
    return float(np.linalg.norm(vector))


def _both_ways(left: Array, right: Array) -> Array:
    return np.hstack([left, right]) @ np.hstack([right, left]).T


def _ratio(part: Array, whole: Array) -> float:
    return float(np.sqrt(np.vdot(part, part) / (np.vdot(whole, whole) + 1e-300)))
