"""The rate of `sample` against that of `evaluate`, and the memory of `sample` against its length.

python online/sampling_rate.py [--small] [EXAMPLE or MODEL.h5 ...]
"""

import sys
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import romocp

DATA = Path(__file__).parents[1] / "data"


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def rates(model: romocp.Model, samples: int, repeats: int) -> tuple[float, float]:
    """The best of alternating runs, on the same samples."""
    drawn = romocp.sample(model, samples, keep=True).table
    assert drawn is not None
    values = {name: drawn[name] for name in model.parameters}
    runs = [
        (seconds(lambda: model.evaluate(values)), seconds(lambda: romocp.sample(model, samples)))
        for _ in range(repeats)
    ]
    return samples / min(run[0] for run in runs), samples / min(run[1] for run in runs)


def peak_megabytes(model: romocp.Model, samples: int) -> float:
    """Of all that Python and NumPy allocate during the run."""
    tracemalloc.start()
    romocp.sample(model, samples)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main(small: bool, names: list[str]) -> None:
    samples = 1000 if small else 1_000_000
    for position, name in enumerate(names or (["heaters"] if small else ["channels", "graetz"])):
        stored = name.endswith(".h5")
        model = romocp.load(name) if stored else romocp.build(romocp.Problem.from_file(DATA / f"{name}.toml"))
        evaluated, sampled = rates(model, samples, 1 if small else 3)
        share = sampled / evaluated
        print(f"{name}, N = {model.size}: evaluate {evaluated:,.0f}/s, sample {sampled:,.0f}/s, {share:.0%}")
        for count in (samples, 10 * samples) if position == 0 else ():
            print(f"  peak memory for {count:,} samples: {peak_megabytes(model, count):.1f} MB")


if __name__ == "__main__":
    main("--small" in sys.argv, [word for word in sys.argv[1:] if word != "--small"])
