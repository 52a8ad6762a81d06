"""When the compiled kernels are worth loading."""

FEWEST_SAMPLES = 128
LAPACK_MICROSECONDS = 20_000


def pays(samples: int, size: int) -> bool:
    """Whether `samples` samples of a model with `size` basis vectors should be evaluated with `fast=True`.

    The two paths round differently, so the choice depends on the arguments alone, never on a timing or
    on what is loaded already. The cost of a sample is a fit to batched LAPACK on one core.
    """
    microseconds = 0.5 + 0.025 * size**2 + 1e-4 * size**3
    return samples >= FEWEST_SAMPLES and samples * microseconds >= LAPACK_MICROSECONDS
