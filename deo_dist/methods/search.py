"""What a method sees of a run. The incumbent and the bounds are kept by a `Scoreboard`."""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from deo_dist.errors import DeoError
from deo_dist.methods.scoreboard import Scoreboard
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Floats
from deo_dist.problem import Outcome, Problem
from deo_dist.proof.cut import Evidence
from deo_dist.proof.monotonicity import Results
from deo_dist.requests import SIMULATE, Answer, Request, with_gradient
from deo_dist.runtime.budget import Amount, Reason, Stop
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.host import clock
from deo_dist.runtime.subtasks import Subtasks

# The replicates from a million to `_OWN_REPLICATES` are reserved for judging designs (solving/fresh.py).
_SHARED_REPLICATES, _OWN_REPLICATES, _INDEPENDENT_REPLICATES = 10**6, 2**50, 2**62


def _numbered(replicate: int, design: Design, independent: bool) -> int:
    """Return the number from which the model makes the random streams for a method's `replicate`."""
    if independent:
        key = hashlib.sha256(repr(([float(value) + 0.0 for value in design], replicate)).encode()).digest()
        return _INDEPENDENT_REPLICATES + int.from_bytes(key[:7])
    return replicate if replicate < _SHARED_REPLICATES else _OWN_REPLICATES + replicate


class Search:
    """The interface through which a method simulates designs and reports what it finds.

    A design is a tuple with one value for each of `problem.decisions`. Every outcome that the method receives
    from `result` or `evaluate` is a candidate for the incumbent.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        board: Scoreboard | None = None,
        *,
        repeat: int = 0,
        start: Design | None = None,
        known: Sequence[Design] = (),
        proving: bool = True,
        patient: bool = True,
        free_sample: bool = False,
    ) -> None:
        """Begin a search with the outcomes of the `known` designs, which other runs have simulated."""
        self._evaluator, self._known = evaluator, known
        self.board = board or Scoreboard(evaluator)
        """The scoreboard, for internal use. Methods use the properties and methods of `Search`."""
        self.problem: Problem = evaluator.problem
        """The problem to solve: its decisions, limits and objective."""
        self.allowance = self.budget = evaluator.ledger  # `budget` was its name in the first release
        """The run's limits and clock."""
        self.rng = np.random.default_rng([self.problem.study.sample.seed, repeat])
        """A random generator for the method. It is seeded, so a resumed run repeats its steps."""
        self.proving = proving
        """False if only a good design is wanted. A method may then leave its proof out."""
        self.free_sample = free_sample
        """Whether the study leaves the number of replicates to the method, under a budget of them."""
        self.patient = proving and patient
        """Whether a search without bounds should use up its limits, instead of stopping when it stalls."""
        self.start = start
        """A design to start from, such as the answer to a similar problem, or None."""
        self.inherited = len(known)
        """The number of outcomes in `seen` that came from other runs."""
        self.notes = self.board.notes
        """Notes for the result, to which the method may append."""
        self.details: dict[str, Any] = {}
        """Figures that the method wants to report in the result's `details`."""
        self.seen: dict[Design, Outcome] = {}
        """The outcomes that the method has received so far, by design, in order."""
        self.subtasks = Subtasks(evaluator)
        """Runs tasks in which a worker chooses and simulates many designs itself."""
        self.bulk_results: list[Results] = []
        """The results of subtasks, kept only if a declared trend must be checked against them."""
        self._other_answers: set[tuple[str, Design]] = set()
        self._only_sampled: set[Design] = set()
        self._shown = [self.problem.model.metrics.index(metric) for metric in self.problem.metrics]

    def run(self, work: Callable[["Search"], None]) -> Reason | None:
        """Call `work` until it ends or is stopped, and return the reason for any stop. For internal use."""
        stopped = None
        try:
            self.evaluate(self._known)
            work(self)
        except Stop as stop:
            stopped = stop.reason
        except KeyboardInterrupt:
            stopped = Reason.INTERRUPTED
        simulated = self._evaluator.outcomes.values() if stopped else ()
        self.board.end(
            (each for each in simulated if each.design not in self._only_sampled), self.bulk_results
        )
        return stopped

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """Let methods read `status`, `bounds` and the like here, as they could in earlier releases."""
            return getattr(object.__getattribute__(self, "board"), name)

    @property
    def incumbent(self) -> Outcome | None:
        """The outcome of the best feasible design so far, or None."""
        return self.board.incumbent

    @property
    def score(self) -> float:
        """The incumbent's objective, negated if more is better. It is infinite if there is no incumbent."""
        return self.board.score

    @property
    def bound(self) -> float | None:
        """The lower bound on the score, or None. It is infinite if no design is feasible."""
        return self.board.bound

    @property
    def master_seconds(self) -> float:
        """The seconds spent solving master problems."""
        return self.allowance.timed["master"]

    @master_seconds.setter
    def master_seconds(self, seconds: float) -> None:
        self.allowance.time("master", seconds - self.master_seconds)

    @property
    def closed(self) -> bool:
        """Whether the bound is close enough to the incumbent for the search to end."""
        return self.bound is not None and self.closes(self.bound)

    def closes(self, bound: float) -> bool:
        """Return whether `bound` meets the incumbent, or comes within the gap that the user accepts."""
        return self.board.closes(bound)

    def prove(self, bound: float, evidence: Evidence | None = None) -> None:
        """Record that no feasible design other than the incumbent scores below `bound`.

        Args:
            bound: The lower bound, in the terms of `score`. Infinity claims that no design is better than the
                incumbent.
            evidence: The cuts that prove the bound. Without them the bound is reported as the method's claim,
                but does not make the result `optimal`.
        """
        self.board.prove(bound, evidence)

    def prefer(self, outcome: Outcome) -> None:
        """Break a tie with the incumbent in favour of `outcome`."""
        self.board.prefer(outcome)

    @property
    def taken(self) -> int:
        """The number of answers that the method has received, for requests of any kind."""
        return len(self.seen) + len(self._other_answers) + self.subtasks.taken

    def has_tried(self, design: Design) -> bool:
        """Return whether the method has asked for `design` on any replicate."""
        return design in self.seen or design in self._only_sampled

    @property
    def remaining(self) -> Amount:
        """The `replications`, `simulations` and `seconds` that are left. Each may be infinite."""
        return self._evaluator.remaining

    def submit(
        self,
        designs: Iterable[Design],
        *,
        gradient: bool = False,
        replicates: Iterable[int] | None = None,
        independent: bool = False,
    ) -> None:
        """Start simulations without waiting for them.

        Args:
            designs: The designs to simulate.
            gradient: Whether to compute gradients too, if the model has them. This applies only to
                simulations on the study's sample.
            replicates: The replicates to run. The default is the study's sample.
            independent: If true, each design gets its own random numbers.
        """
        if replicates is None and not independent:
            if self._only_sampled:
                self._only_sampled.difference_update(designs := list(designs))
            self._evaluator.submit(with_gradient(self.problem) if gradient else SIMULATE, designs)
            return
        wanted = list(dict.fromkeys(self._checked(replicates)))
        checked = [self._design(design) for design in designs]
        self._only_sampled.update(design for design in checked if design not in self.seen)
        for group in [[design] for design in checked] if independent else [checked]:
            if group:
                self._evaluator.submit(SIMULATE, group, [_numbered(r, group[0], independent) for r in wanted])

    def _checked(self, replicates: Iterable[int] | None) -> list[int]:
        if isinstance(replicates, int):
            raise DeoError(
                f"the method asked for replicates {replicates}; list them, as in range({replicates})"
            )
        listed = list(map(int, range(self.problem.replicates) if replicates is None else replicates))
        if not listed or min(listed) < 0 or max(listed) >= _OWN_REPLICATES:
            raise DeoError(f"the method asked for replicates {listed!r:.60}, but they count from 0")
        return listed

    def _require(self, design: Design) -> None:
        if design not in self.seen and not self.problem.allows(design):
            raise DeoError(f"the method asked for {design}, which is not a design of this study")

    def _design(self, values: Iterable[float]) -> Design:
        """Return a design as a tuple of plain numbers, whatever kind of sequence the method gave."""
        self._require(design := tuple(values))
        pairs = zip(self.problem.decisions, design, strict=True)
        return tuple(float(value) if decision.real else int(value) for decision, value in pairs)

    def _values(self, design: Design, replicates: Iterable[int], independent: bool) -> Floats:
        wanted = [_numbered(replicate, design, independent) for replicate in self._checked(replicates)]
        if design not in self.seen:
            self._only_sampled.add(design)
        values = self._evaluator.values(design, wanted)
        if design not in self.seen:
            self._other_answers.add((SIMULATE.key, design))
        return values

    def values(self, design: Design, replicates: Iterable[int], *, independent: bool = False) -> Floats:
        """Simulate a design on the given replicates, and return its values as [replicate, metric].

        The columns are those of `problem.metrics`. The design does not become the incumbent. Replications
        that have been run before cost nothing.

        Args:
            design: The design to simulate.
            replicates: The numbers of the replicates, which may be any numbers from 0 up.
            independent: If true, the design gets its own random numbers. By default, all designs share the
                random numbers of a replicate.
        """
        return self._values(self._design(design), replicates, independent)[:, self._shown]

    def sample(self, design: Design, replicates: Iterable[int], *, independent: bool = False) -> Outcome:
        """Like `values`, but return an outcome, in which mean waits and shares are pooled over jobs.

        Args:
            design: The design to simulate.
            replicates: The numbers of the replicates, which may be any numbers from 0 up.
            independent: If true, the design gets its own random numbers.
        """
        design = self._design(design)
        return self.problem.outcome(design, self._values(design, dict.fromkeys(replicates), independent))

    def recommend(self, design: Design) -> None:
        """Make `design` the method's answer. From the first call on, the incumbent is not the answer."""
        self.board.recommend(self._design(design))

    def guarantee(self, confidence: float, gap: float) -> None:
        """Claim that the method's answer is within `gap` of the true optimum.

        The claim is not checked, but a benchmark counts how often it holds.

        Args:
            confidence: The probability with which the claim holds.
            gap: The greatest distance from the optimum, in the objective's unit.
        """
        if not (0 < confidence <= 1 and 0 <= gap < math.inf):
            raise DeoError(f"the method gave a guarantee with confidence {confidence} and gap {gap}")
        self.details["guarantee"] = {"confidence": float(confidence), "gap": float(gap)}

    def result(self, design: Design) -> Outcome:
        """Wait for a design's outcome on the study's sample, and return it.

        A design is simulated only once, however often it is requested.
        """
        self._require(design)
        self._only_sampled.discard(design)
        outcome = self._evaluator.result(design)
        if design not in self.seen:
            self.seen[design] = outcome
            self._other_answers.discard((SIMULATE.key, design))
            self.board.consider(outcome)
        return outcome

    def evaluate(self, designs: Iterable[Design], *, gradient: bool = False) -> list[Outcome]:
        """Simulate designs concurrently on the study's sample, and return their outcomes in order.

        Args:
            designs: The designs to simulate.
            gradient: Whether to compute gradients too, if the model has them.
        """
        listed = list(designs)
        self.submit(listed, gradient=gradient)
        return [self.result(design) for design in listed]

    @property
    def affordable(self) -> float:
        """The number of further designs that the limits allow on the whole sample. Time is estimated."""
        left = self.allowance.left
        each = max(self.allowance.elapsed, 1e-9) / max(self.allowance.done["replications"], 1)
        replications = min(left.replications, self.allowance.remaining / 2 / each)
        return min(left.simulations, replications / self.problem.replicates)

    @property
    def seconds_a_simulation(self) -> float | None:
        """The seconds that a simulation has recently taken, or None if none has run."""
        return self._evaluator.seconds_a_simulation

    def ask(self, request: Request[Any], designs: Iterable[Design]) -> None:
        """Like `submit`, for another kind of request. Each design counts as a simulation."""
        self._evaluator.submit(request, designs)

    def answer(self, request: Request[Answer], design: Design) -> Answer:
        """Wait for the answer to `request` for `design`, and return it."""
        found = self._evaluator.answer(request, design)
        self._other_answers.add((request.key, design))
        return found

    def recall(self, request: Request[Answer], design: Design) -> Answer:
        """Return an answer that was received earlier. Unlike `answer`, this works after the limits end."""
        return self._evaluator.recall(request, design)

    @contextmanager
    def in_master(self) -> Iterator[None]:
        """Count the time spent in a `with` block towards `master_seconds`."""
        began = clock()
        try:
            yield
        finally:
            self.master_seconds += clock() - began
