"""The simulations and searches of a `--confidence` run, within its limits and into its journals.

A resumed run repeats the same steps, and reads their earlier simulations back from the journals.
"""

import hashlib
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from deo_dist.models.base import Model
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Array, Floats, packed, unpacked
from deo_dist.problem import Problem
from deo_dist.requests import SIMULATE, AssessTailRisk, Request
from deo_dist.runs.storage import JsonLines, writing
from deo_dist.runtime.budget import Amount, Ledger, Reason, Stop
from deo_dist.runtime.dispatcher import Dispatcher
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.tasks import Pool
from deo_dist.solving.trial import Trial


@dataclass(frozen=True)
class _Columns(Request[Floats]):
    """A request for only some columns of a simulation's results."""

    key = "columns"
    request: Request[Any]
    columns: tuple[int, ...]

    def lanes(self, model: Model) -> int:
        return self.request.lanes(model)

    def run(self, model: Model, designs: Floats, replicate: int) -> Any:
        return self.request.run(model, designs, replicate)[:, self.columns]

    def combine(self, problem: Problem, design: Design, parts: list[Any]) -> Floats:
        return np.array(parts)


def fingerprint(*things: Any) -> str:
    content = b"".join(
        thing.tobytes() if isinstance(thing, np.ndarray) else repr(thing).encode() for thing in things
    )
    return hashlib.blake2b(content, digest_size=8).hexdigest()


class Work:
    def __init__(
        self, pool: Pool, ledger: Ledger, journals: Path | None = None, *, charges_again: bool = False
    ) -> None:
        """With `charges_again`, work that is read from the journals counts against the limits."""
        self.pool, self.ledger, self._journals, self.charges_again = pool, ledger, journals, charges_again
        self.designs = 0
        """The number of designs whose results were used, whether they were simulated or read back."""
        self.was_cut_short = False
        """Whether some search has used up its share of the limits."""
        self.uses: Counter[str] = Counter()
        """How often each journal has been opened since the run began or was resumed."""
        self._dispatcher = Dispatcher(pool, ledger)

    def recall(self, earlier: Amount) -> Amount:
        """Account for work from before a resume, and return how much of it was charged."""
        charged = Amount(0.0, earlier.simulations, earlier.replications) if self.charges_again else Amount()
        self.ledger.charge(charged.simulations, charged.replications)
        return charged

    def share(self, part: float, replicates: int) -> Amount:
        """Return that part of what is left, for a search on a sample with the given number of replicates."""
        self.require(1, replicates / part)
        seconds, simulations, replications = (part * amount for amount in self.ledger.left)
        return Amount(
            seconds, simulations if math.isinf(simulations) else max(int(simulations), 1), replications
        )

    def require(self, simulations: float, replications: float) -> None:
        """Stop the run unless its limits have room for this much work."""
        self.ledger.check()
        if simulations > self.ledger.left.simulations:
            raise Stop(Reason.SIMULATIONS)
        if replications > self.ledger.left.replications:
            raise Stop(Reason.REPLICATIONS)

    def affords(self, designs: int, replicates: int) -> bool:
        """Whether these runs fit the limits, and would leave at least half of the time."""
        left, each = self.ledger.left, max(self._dispatcher.run_seconds.values(), default=0.0)
        seconds = max(designs, self.pool.model.footprint.lanes) * replicates * each / self.pool.size
        return designs * replicates <= left.replications and seconds <= left.seconds / 2

    @contextmanager
    def journal(self, name: str) -> Iterator[JsonLines | None]:
        self.uses[name] += 1
        if self._journals is None:
            yield None
            return
        with writing(self._journals):
            self._journals.mkdir(exist_ok=True)
        with closing(JsonLines(self._journals / f"{name}.jsonl")) as journal:
            yield journal

    def trial(self, problem: Problem, design: Design, values: Floats, like: Trial | None = None) -> Trial:
        """Return a trial with these `values`. The tail risk is reused from an earlier trial, `like`."""
        if like:
            return Trial(problem, problem.outcome(design, values), like.tail_risk)
        tail_risk = Evaluator(problem, self.pool, self.ledger.aside(), replicates=range(1)).answer(
            AssessTailRisk(), design
        )
        return Trial(problem, problem.outcome(design, values), tail_risk)

    def values(
        self,
        problem: Problem,
        designs: Sequence[Design] | Array,
        replicates: range,
        *,
        new: bool,
        columns: Sequence[int] | None = None,
        request: Request[Any] = SIMULATE,
    ) -> Floats:
        """Simulate on all workers, and return [replicate, design, column].

        If `new` is true, the designs count as simulations.
        """
        rows, wanted = np.asarray(designs), tuple(columns or range(len(problem.model.metrics)))
        found = np.empty((len(replicates) * len(rows), len(wanted)))
        done = np.zeros(len(found), np.bool_)
        name = fingerprint(
            problem.study.sample.seed, request.key, rows.astype(np.float64), replicates, wanted
        )
        with self.journal(f"runs-{name}") as journal:
            for record in journal.read() if journal else ():
                part = unpacked(record["values"])
                span = slice(record["first"], record["first"] + len(part))
                found[span], done[span] = part, True
            begun = done[: len(rows)] if len(replicates) else done
            if self.uses[f"runs-{name}"] == 1:
                self.ledger.count(reused=new * int(begun.sum()))
                self.recall(Amount(0.0, new * int(begun.sum()), int(done.sum())))
            self.require(new * int((~begun).sum()), int((~done).sum()))
            self.designs += new * len(rows)
            self.pool.load(problem.model)
            for first, part in self._dispatcher.run_block(_Columns(request, wanted), rows, replicates, done):
                found[first : first + len(part)] = part
                work = new * min(max(len(rows) - first, 0), len(part)), len(part)
                self.ledger.charge(*work)
                self.ledger.count(*work)
                if journal:
                    journal.append({"first": first, "values": packed(part)})
        return found.reshape(len(replicates), len(rows), len(wanted))
