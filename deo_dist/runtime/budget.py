"""The limits of a run, and the ledger that counts its work against them."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from enum import StrEnum
from typing import NoReturn

from deo_dist.runtime.host import clock


class Reason(StrEnum):
    """Why a run ended early. The values are the texts in result.json."""

    TIME = "time limit"
    SIMULATIONS = "simulation limit"
    REPLICATIONS = "replication limit"
    INTERRUPTED = "interrupted"


class Stop(BaseException):
    """A limit was reached, or the user interrupted. Methods must not catch this exception."""

    def __init__(self, reason: Reason) -> None:
        super().__init__(reason)
        self.reason = reason


@dataclass(frozen=True)
class Amount:
    """A quantity of work: a limit, the part of it that was used, or the part that is left."""

    seconds: float = 0.0
    simulations: float = 0
    replications: float = 0

    def __iter__(self) -> Iterator[float]:
        return (getattr(self, field.name) for field in fields(self))

    def __add__(self, other: "Amount") -> "Amount":
        return Amount(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    def __sub__(self, other: "Amount") -> "Amount":
        """Subtract each quantity, but do not go below zero."""
        return Amount(*(max(mine - theirs, 0) for mine, theirs in zip(self, other, strict=True)))

    @property
    def limited(self) -> bool:
        return min(self) < math.inf

    @property
    def exhausted(self) -> bool:
        return min(self) <= 0


UNLIMITED = Amount(math.inf, math.inf, math.inf)


class Ledger:
    """Counts the work of a run, and stops the run at its limits. Nothing else counts work."""

    def __init__(
        self,
        limits: Amount = UNLIMITED,
        interrupted: Callable[[], bool] = lambda: False,
        parent: "Ledger | None" = None,
    ) -> None:
        self.limits, self.interrupted, self._parent = limits, interrupted, parent
        self.done: Counter[str] = Counter()
        """New `simulations` and `replications`, and the simulations that were `reused` from a journal."""
        self.timed = {"simulation": 0.0, "master": 0.0}
        """The seconds inside simulations, summed over workers, and the seconds inside the master."""
        self.charged = Amount()
        """What counts against the limits: all work that was sent to a worker, finished or not."""
        self.watch: Callable[[], None] = lambda: None
        """Called periodically while the run waits for its workers."""
        self.on_reads: Callable[[dict[str, str | None]], None] = lambda files: None
        """Called with the undeclared files that the simulator has read, before its results are used."""
        self._began: float | None = clock()
        self._excused = clock()

    # Methods that were written for earlier releases read the limits under these names.
    seconds = property(lambda self: self.limits.seconds)
    simulations = property(lambda self: self.limits.simulations)
    replications = property(lambda self: self.limits.replications)

    def child(self, limits: Amount = UNLIMITED) -> "Ledger":
        """Return a ledger for one part of this run. Its finished work is also counted and charged here."""
        return Ledger(limits, self.interrupted, self)

    def aside(self, grace: float | None = None) -> "Ledger":
        """Return a ledger for work that is not counted here, but must end by the same deadline.

        With `grace`, that work has `grace` more seconds, even if the deadline has passed.
        """
        seconds = self.remaining if grace is None else max(self.remaining, 0) + grace
        return Ledger(Amount(seconds, math.inf, math.inf), self.interrupted)

    def charge(self, simulations: float, replications: float) -> None:
        """Charge work against the limits. Negative numbers refund what was charged but not used."""
        before = self.charged
        self.charged = Amount(0.0, before.simulations + simulations, before.replications + replications)

    def count(self, simulations: int = 0, replications: int = 0, *, reused: int = 0) -> None:
        """Count finished work, which this ledger has already charged."""
        self.done.update(simulations=simulations, replications=replications, reused=reused)
        if self._parent:
            self._parent.charge(simulations, replications)
            self._parent.count(simulations, replications, reused=reused)

    def time(self, activity: str, seconds: float) -> None:
        self.timed[activity] += seconds
        if self._parent:
            self._parent.time(activity, seconds)

    def excuse(self, seconds: float) -> None:
        """Take a worker's compilation off the clock. Time in which several workers compiled counts once."""
        if self._began is not None:
            self._began += min(seconds, clock() - max(self._excused, self._began))
        self._excused = clock()
        if self._parent:
            self._parent.excuse(seconds)

    def note_reads(self, files: dict[str, str | None]) -> None:
        self.on_reads(files)
        if self._parent:
            self._parent.note_reads(files)

    def tick(self) -> None:
        self.watch()
        if self._parent:
            self._parent.tick()

    def reset_clock(self, *, running: bool = True) -> None:
        """Set the clock to zero. A resumed search leaves it stopped while it replays its journal."""
        self._began = clock() if running else None

    def run_clock(self) -> None:
        if self._began is None:
            self.reset_clock()

    @property
    def elapsed(self) -> float:
        return 0.0 if self._began is None else clock() - self._began

    @property
    def remaining(self) -> float:
        """The seconds until the deadline, which are negative once it has passed."""
        return self.limits.seconds - self.elapsed

    @property
    def left(self) -> Amount:
        return self.limits - (self.charged + Amount(self.elapsed))

    @property
    def limited(self) -> bool:
        return self.limits.limited

    def check(self) -> None:
        if self.interrupted() or self.remaining < 0:
            self.give_up()

    def give_up(self) -> NoReturn:
        """Stop the run, because the user interrupted or else because the time is up."""
        raise Stop(Reason.INTERRUPTED if self.interrupted() else Reason.TIME)
