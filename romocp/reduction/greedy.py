"""The greedy: add snapshots where the bound is largest, until it meets the tolerance on fresh samples."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from romocp.arrays import Array
from romocp.description.designs import fresh_set, training_set
from romocp.description.parameters import Columns, ParameterSpace, Values, describe, joined, length, row, rows
from romocp.description.schema import ReductionTable
from romocp.reduced.batches import for_each_chunk
from romocp.reduced.interface import Batch, Reduced
from romocp.reduced.record import BuildRecord
from romocp.reduction.interface import Reductor, Snapshot
from romocp.reduction.workers import Workers

_AIM = 0.8  # of the tolerance: room for the worst of a million samples, which no check has seen
_FRESH = 20_000
_FRESH_WORK = 2e10
_PROBES = 3
_HEAVY_SECONDS = 1.0


class Progress(Protocol):
    def __call__(self, activity: str, size: int, bound: float) -> None: ...


Probe = Callable[[Reductor], float]
"""The larger of the reduced model's state and control errors at one sample, whose truth is known."""


@dataclass(frozen=True, eq=False)
class Scores:
    bounds: Array
    """The larger of the state's and the control's; infinite for a failed sample."""
    settled: Array
    """The same, without the controls that vanish: no basis can make their relative error small."""
    certified: Array


def scores(reduced: Reduced, samples: Columns) -> Scores:
    def score(chunk: slice, batch: Batch) -> Array:
        state, control = batch.columns["state_bound"], batch.columns["control_bound"]
        both = np.maximum(state, control)
        lines = both, np.where(batch.control_vanishes(), state, both), batch.columns["certified"]
        return np.array([np.broadcast_to(line, chunk.stop - chunk.start) for line in lines])

    found = np.hstack(for_each_chunk(reduced, samples, length(samples), score))
    bounds, settled, certified = np.where(np.isnan(found), np.inf, found)
    return Scores(bounds, settled, certified > 0)


class Greedy:
    """One loop for every kind of system. Its choices do not depend on the number of workers."""

    def __init__(
        self,
        reductor: Reductor,
        space: ParameterSpace,
        table: ReductionTable,
        workers: Workers,
        probe: Callable[[Values], Probe],
        progress: Progress,
    ) -> None:
        self._reductor, self._space, self._table, self._workers = reductor, space, table, workers
        self._probe, self._progress = probe, progress
        self._random = np.random.default_rng(table.seed)
        self._aim = _AIM * table.tolerance
        self._training = training_set(space, table.training or min(256 * len(space), 2048), self._random)
        self._pool: dict[int, Snapshot] = {}
        self._taken: list[int] = []
        self._spent: set[int] = set()  # samples whose snapshot has nothing more to add
        self._history: list[tuple[int, float, float]] = []
        self._probes: list[Probe] = []
        self._truth_seconds = np.inf

    def run(self, started: float) -> BuildRecord:
        """`started` is the reading of `time.perf_counter` at which the build began."""
        self._progress("solving the truth at fresh samples", 0, np.inf)
        probed = self._space.quantiles(self._random.random((len(self._space), _PROBES)))
        self._probes = [self._timed_probe(row(probed, index)) for index in range(length(probed))]
        self._extend_at([0], 0.0)  # the median
        for _ in range(50):
            reason, trained = self._train()
            self._progress("checking fresh samples", self._size, trained.settled.max())
            count = (
                int(np.clip(_FRESH_WORK / (self._size + 10) ** 3, 2000, _FRESH)) if len(self._space) else 1
            )
            fresh = fresh_set(self._space, count, self._random)
            checked = scores(self._reductor.reduced(), fresh)
            worst = np.argsort(-checked.settled, kind="stable")[:200]
            missed = worst[checked.settled[worst] > self._table.tolerance * (1 + _AIM) / 2]
            if reason == "tolerance" and len(missed) and len(self._space):
                self._training = joined(self._training, rows(fresh, missed))
                continue
            suspects = joined(probed, rows(fresh, worst[:1])) if len(self._space) else probed
            probes = (
                [*self._probes, self._timed_probe(row(fresh, worst[0]))] if len(self._space) else self._probes
            )
            errors = np.array([probe(self._reductor) for probe in probes])
            judged = scores(self._reductor.reduced(), suspects)
            errors[judged.settled < judged.bounds] = 0.0
            if (
                reason != "tolerance"
                or errors.max() <= self._table.tolerance
                or not self._repair(suspects, errors)
            ):
                break
        if reason == "tolerance" and max(checked.settled.max(), errors.max()) > self._table.tolerance:
            reason = "stalled"
        sizes, bounds, history_errors = np.array(
            list({entry[0]: entry for entry in self._history}.values())
        ).T
        return BuildRecord(
            converged=reason == "tolerance",
            reason=reason,
            message=self._message(reason, trained),
            tolerance=self._table.tolerance,
            certified=bool(trained.certified.all() and checked.certified.all()),
            training_samples=length(self._training),
            training_bound=float(trained.settled.max()),
            fresh_samples=count,
            fresh_bound=float(checked.settled.max()),
            measured_error=float(errors.max()),
            sizes=sizes.astype(int),
            bounds=bounds,
            errors=history_errors,
            snapshots=rows(self._training, list(dict.fromkeys(self._taken))),
            seconds=time.perf_counter() - started,
            truth_seconds=self._truth_seconds,
        )

    @property
    def _size(self) -> int:
        return self._reductor.reduced().size

    def _train(self) -> tuple[str, Scores]:
        """Extend the basis until the training set is served, or nothing helps. Returns the reason."""
        while True:
            found = scores(self._reductor.reduced(), self._training)
            error = max(probe(self._reductor) for probe in self._probes)
            self._history.append((self._size, float(found.settled.max()), error))
            self._progress("adding snapshots", self._size, found.settled.max())
            open_bounds = _rounded(found.settled if len(self._spent) >= 3 else found.bounds)
            if found.settled.max() > self._aim and self._reductor.tighten(
                row(self._training, int(found.settled.argmax()))
            ):
                self._spent.clear()
                continue
            open_bounds[list(self._spent)] = 0.0
            floor = self._aim
            if len(self._spent) >= max(
                3, len(set(self._taken)) / 3
            ):  # snapshots no longer bring the bound down
                floor = max(floor, 1.5 * float(np.median(found.settled[list(self._spent)])))
            if open_bounds.max() <= floor or self._size >= self._table.max_size:
                if found.settled.max() <= self._table.tolerance:
                    return "tolerance", found
                return "max_size" if open_bounds.max() > floor else "stalled", found
            self._extend_at(
                self._candidates(open_bounds, floor), max(floor, 0.3 * min(open_bounds.max(), 1.0))
            )

    def _candidates(self, bounds: Array, floor: float) -> Sequence[int]:
        """The worst sample, and for the other workers bad ones that lie far from it and from each other."""
        chosen = [int(bounds.argmax())]
        if chosen[0] in self._pool or not len(self._space):
            return chosen
        ranks = np.array(
            [
                np.searchsorted(np.sort(self._training[p.name]), self._training[p.name])
                for p in self._space.by_name
            ]
        )
        weight = np.minimum(bounds / min(bounds.max(), 1e3), 1.0) * (
            bounds > max(floor, 0.2 * min(bounds.max(), 1.0))
        )
        distance = np.full(len(bounds), np.inf)
        while len(chosen) < self._table.batch:
            distance = np.minimum(
                distance, np.linalg.norm(ranks - ranks[:, chosen[-1:]], axis=0) / len(bounds)
            )
            merit = weight * distance * (distance > 0.2)
            if merit.max() <= 0:
                break
            chosen.append(int(merit.argmax()))
        return chosen

    def _extend_at(self, candidates: Sequence[int], worthwhile: float) -> None:
        """Add the first candidate's snapshot, and each other's if its bound is still above `worthwhile`."""
        missing = [index for index in candidates if index not in self._pool]
        self._pool.update(
            zip(missing, self._snapshots([row(self._training, i) for i in missing]), strict=True)
        )
        for position, index in enumerate(candidates):
            size, values = self._size, row(self._training, index)
            if (
                position
                and scores(self._reductor.reduced(), rows(self._training, [index])).bounds[0] <= worthwhile
            ):
                continue
            if size >= self._table.max_size:
                break
            self._reductor.extend(values, self._pool[index], self._table.max_size - size)
            if self._size > size:
                self._taken.append(index)
            else:
                self._spent.add(index)
        for index in list(self._pool)[: -4 * self._table.batch]:
            del self._pool[index]

    def _snapshots(self, samples: list[Values]) -> list[Snapshot]:
        tasks = [self._reductor.task(values) for values in samples]
        return list(self._workers.run(tasks, heavy=self._truth_seconds > _HEAVY_SECONDS)) if tasks else []

    def _repair(self, samples: Columns, errors: Array) -> bool:
        """Where an estimate hid an error above the tolerance: take that snapshot, and aim lower."""
        size = self._size
        self._training = (
            joined(self._training, rows(samples, [int(errors.argmax())])) if len(self._space) else {}
        )
        self._extend_at([length(self._training) - 1], 0.0)
        self._aim *= max(0.5 * self._table.tolerance / errors.max(), 1e-2)
        return self._size > size

    def _timed_probe(self, values: Values) -> Probe:
        started = time.perf_counter()
        probe = self._probe(values)
        self._truth_seconds = min(self._truth_seconds, time.perf_counter() - started)
        return probe

    def _message(self, reason: str, trained: Scores) -> str:
        tolerance, worst = self._table.tolerance, int(trained.settled.argmax())
        if reason == "tolerance":
            return f"The tolerance {tolerance:g} holds on the training set and on fresh samples."
        missed = f"The tolerance {tolerance:g} was missed: the bound is {trained.settled[worst]:.2g} at {describe(row(self._training, worst))}."
        if limitation := self._reductor.limitation():
            return f"{missed} {limitation}"
        if reason == "max_size":
            return f"{missed} The basis reached [reduction] max_size = {self._table.max_size}; raise it, or the tolerance."
        return f"{missed} Further snapshots do not help, since rounding or the truth's own tolerance sets the limit. Raise the tolerance."


def _rounded(bounds: Array) -> Array:
    """To four digits, so that rounding does not decide between samples that tie by symmetry."""
    mantissa, exponent = np.frexp(np.minimum(bounds, 1e300))
    return np.ldexp(np.round(mantissa, 4), exponent)
