"""An estimate of the time that a benchmark still needs."""

import time
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple, Protocol, runtime_checkable


class Kind(NamedTuple):
    """Runs of one kind are expected to take about equally long."""

    case: str
    method: str
    cpus: int


@runtime_checkable
class Expecting(Protocol):
    """A progress callback that also takes estimates."""

    def expect(self, seconds: float | None, guessed: int) -> None:
        """`guessed` counts the runs whose length had to be guessed from other cases or methods."""


@dataclass
class _Running:
    kind: Kind
    actors: int
    seen: float
    work: float = 0.0
    """The run's seconds so far, summed over its actors."""
    share: float = 0.0
    """The share of its budget that the run has used."""
    whole: float | None = None
    """The work that the run's whole budget would take at its pace so far."""


class Forecast:
    def __init__(self) -> None:
        self._waiting = Counter[Kind]()
        self._running: dict[Hashable, _Running] = {}
        self._work: dict[Kind, list[float]] = defaultdict(list)
        self._shares: dict[str, list[float]] = defaultdict(list)
        """For each method, the shares of the budget at which its runs have ended."""

    def expect(self, waiting: Iterable[Kind]) -> None:
        """Set the runs that have not begun."""
        self._waiting = Counter(waiting)

    def begin(self, run: Hashable, kind: Kind) -> None:
        if run not in self._running:  # otherwise the run has just moved to another actor
            self._waiting[kind] -= 1
            self._running[run] = _Running(kind, kind.cpus, time.monotonic())

    def observe(self, run: Hashable, share: float, actors: int) -> None:
        going, now = self._running[run], time.monotonic()
        going.work += (now - going.seen) * going.actors
        going.seen, going.actors = now, actors
        if share > going.share:
            going.share, going.whole = share, going.work / share

    def end(self, run: Hashable, kind: Kind) -> None:
        self.begin(run, kind)
        self.observe(run, 0.0, 0)
        going = self._running.pop(run)
        self._work[kind].append(going.work)
        self._shares[kind.method] += [min(going.share, 1.0)] * bool(going.share)

    def _expected(self, going: _Running) -> float | None:
        """Return the expected total work of a run in progress, or None if there is no basis for it."""
        alike = fmean(self._work.get(going.kind) or [0.0])
        if going.whole is None:
            return alike if alike > going.work else None
        share = fmean(self._shares.get(going.kind.method) or [1.0])
        return max(going.whole * (share if share > going.share else 1.0), going.work)

    def estimate(self, actors: int) -> tuple[float | None, int]:
        """Return the seconds left on `actors` actors, and the number of runs whose length is a guess."""
        expected = {run: self._expected(going) for run, going in self._running.items()}
        known = defaultdict(list, {kind: [fmean(work)] for kind, work in self._work.items()})
        for run, going in self._running.items():
            if (whole := expected[run]) and going.kind not in self._work:
                known[going.kind].append(whole)
        if not (typical := {kind: fmean(work) for kind, work in known.items()}):
            return None, len(self._running) + self._waiting.total()
        by_method = defaultdict(list)
        for kind, work in typical.items():
            by_method[kind.method].append(work)
        usual, overall = {method: fmean(work) for method, work in by_method.items()}, fmean(typical.values())

        total, longest, guessed = 0.0, 0.0, 0
        for run, going in self._running.items():
            # A run that has outlasted every guess is expected to last as long again.
            left = (expected[run] or max(usual.get(going.kind.method, overall), 2 * going.work)) - going.work
            total, longest = total + left, max(longest, left / going.actors)
            guessed += expected[run] is None
        for kind, count in (+self._waiting).items():
            each = typical.get(kind, usual.get(kind.method, overall))
            total, longest = total + count * each, max(longest, each / kind.cpus)
            guessed += count * (kind not in typical)
        return max(total / max(actors, 1), longest), guessed
