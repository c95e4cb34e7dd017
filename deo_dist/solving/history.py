"""The progress of a run: what it has used so far, and the history of its bounds."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from deo_dist.methods.scoreboard import Bounds
from deo_dist.runtime.budget import Amount, Ledger
from deo_dist.runtime.evaluator import new_designs
from deo_dist.runtime.host import processor_seconds
from deo_dist.runtime.tasks import Pool

_WATCH_SECONDS = 0.1


@dataclass(frozen=True)
class Progress:
    """The state of a search, as a `progress` callback receives it. The bounds are on the objective."""

    seconds: float
    simulations: int
    lower_bound: float | None
    upper_bound: float | None
    replications: int | None = None
    processor_seconds: float | None = None
    """The processor time of the driver and its workers together."""


Watch = Callable[[Progress], None]


class Records(Protocol):
    def read(self) -> list[dict[str, Any]]: ...

    def append(self, record: dict[str, Any]) -> None: ...


def spent(journal: list[dict[str, Any]], history: list[dict[str, Any]]) -> Amount:
    """Return what a run has used so far."""
    seconds = max((record.get("seconds", 0.0) for record in journal[-1:] + history[-1:]), default=0.0)
    if history and not journal:  # `--confidence` keeps its journals elsewhere
        return Amount(seconds, history[-1]["simulations"], history[-1].get("replications") or 0)
    replications = sum(record.get("replications", len(record["designs"])) for record in journal)
    return Amount(seconds, new_designs(journal), replications)


class History:
    """Adds a row to progress.jsonl whenever a bound changes, and keeps the user's callback informed."""

    def __init__(
        self,
        rows: Records,
        journal: list[dict[str, Any]],
        ledger: Ledger,
        pool: Pool,
        standing: Callable[[], tuple[int, Bounds]],
        watch: Watch | None,
    ) -> None:
        """`standing` returns the simulations that the run has taken, and its bounds."""
        self._rows, self._ledger, self._pool, self._standing = rows, ledger, pool, standing
        earlier = rows.read()
        self._retraced = [Bounds(row["lower_bound"], row["upper_bound"]) for row in earlier]
        self.bounds = self._retraced[-1] if earlier else Bounds()
        """The bounds in the last row."""
        self._earlier = spent(journal, earlier)
        self._earlier_processor = (earlier[-1].get("processor_seconds") or 0.0) if earlier else 0.0
        self._processor_began = processor_seconds() + pool.processor_seconds
        self._watch, self._watched = watch, 0.0
        ledger.watch = self._show

    @property
    def seconds(self) -> float:
        return self._earlier.seconds + self._ledger.elapsed

    @property
    def processor_seconds(self) -> float:
        """The processor time of the driver and its workers since the run began or was resumed."""
        return processor_seconds() + self._pool.processor_seconds - self._processor_began

    def now(self) -> Progress:
        simulations, bounds = self._standing()
        replications = int(self._earlier.replications) + self._ledger.done["replications"]
        processor = self._earlier_processor + self.processor_seconds
        return Progress(self.seconds, simulations, *bounds, replications, processor)

    def note_bounds(self) -> None:
        if (bounds := self._standing()[1]) != self.bounds and bounds not in self._retraced:
            self.bounds = bounds
            self.add(self.now())
            self._show()

    def add(self, progress: Progress) -> None:
        self._rows.append(vars(progress))

    def _show(self) -> None:
        if self._watch and time.monotonic() - self._watched > _WATCH_SECONDS:
            self._watched = time.monotonic()
            self._watch(self.now())
