"""Random systems, and their solutions by plain `numpy.linalg.solve`."""

import numpy as np

from romocp.kernel.saddle import SaddleSystem
from romocp.kernel.terms import Terms


def terms(rows, blocks):
    return Terms(np.array(rows, dtype=int), np.array(blocks, dtype=float))


def semidefinite(rng, n, rank=None):
    root = rng.normal(size=(n, 2 * n if rank is None else rank))
    return root @ root.T / max(1, root.shape[1])


def coercive(rng, n):
    noise = rng.normal(size=(n, n)) / np.sqrt(max(1, n))
    return semidefinite(rng, n) + noise - noise.T


def saddle(rng, n, structure, count=2):
    """Weight 1 multiplies M, weight 2 multiplies G, and the next `count` multiply the blocks of A."""
    if structure == "complex":
        m = semidefinite(rng, n)
        g, a = 3 * m, [semidefinite(rng, n) for _ in range(count)]
    else:
        m, g = semidefinite(rng, n, rank=(n + 1) // 2), semidefinite(rng, n, rank=3)
        a = [coercive(rng, n) for _ in range(count)]
    return SaddleSystem(
        terms([1], [m]),
        terms(range(3, 3 + count), a),
        terms([2], [g]),
        terms([1], rng.normal(size=(1, n))),
        terms([0, 3], rng.normal(size=(2, n))),
    )


def draw(rng, samples, count=2):
    return np.vstack((np.ones(samples), rng.uniform(0.1, 2, (2 + count, samples))))


def total(part, weights):
    return np.einsum("qs,q...->s...", weights[part.weights], part.blocks)


def direct(system, weights):
    m, a, g = (total(part, weights) for part in (system.observation, system.operator, system.coupling))
    loads = np.hstack((total(system.target, weights), total(system.source, weights)))
    return np.linalg.solve(np.block([[m, a.mT], [a, -g]]), loads[..., None])[..., 0].T


def assert_close(found, expected, tolerance=1e-11):
    """Compare each sample relative to its own largest entry."""
    assert found.shape == expected.shape
    within = tuple(range(max(1, found.ndim - 1)))
    error = np.abs(found - expected).max(axis=within, initial=0)
    assert np.all(error <= tolerance * np.abs(expected).max(axis=within, initial=0))
