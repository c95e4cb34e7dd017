"""What a method sees of a run. It owns the incumbent, and the bounds with their evidence."""

import hashlib
import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from deo_dist.errors import DeoError
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Floats
from deo_dist.problem import Outcome, Problem
from deo_dist.proof.certificate import Certificate
from deo_dist.proof.cut import Claim, Evidence
from deo_dist.proof.monotonicity import Results, contradiction
from deo_dist.requests import SIMULATE, Answer, Request, with_gradient
from deo_dist.runs.result import Status
from deo_dist.runtime.budget import Allowance
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.subtasks import Subtasks


class Bounds(NamedTuple):
    """On the objective, as users see them."""

    lower: float | None = None
    upper: float | None = None


class Recommendation(NamedTuple):
    design: Design
    work: Allowance
    """What had been used by then."""


# The replicates from a million to `_OWN_REPLICATES` judge designs (solving/fresh.py), so no method gets them.
_SHARED_REPLICATES, _OWN_REPLICATES, _INDEPENDENT_REPLICATES = 10**6, 2**50, 2**62


def _numbered(replicate: int, design: Design, independent: bool) -> int:
    """The number from which the model makes the streams of a method's `replicate`."""
    if independent:
        key = hashlib.sha256(repr(([float(value) + 0.0 for value in design], replicate)).encode()).digest()
        return _INDEPENDENT_REPLICATES + int.from_bytes(key[:7])
    return replicate if replicate < _SHARED_REPLICATES else _OWN_REPLICATES + replicate


class Search:
    """A method's whole world. Every outcome that it takes is a candidate for the incumbent."""

    def __init__(
        self,
        evaluator: Evaluator,
        *,
        gap: float = 0.0,
        repeat: int = 0,
        earlier: Bounds | None = None,
        proving: bool = True,
        free_sample: bool = False,
    ) -> None:
        """`earlier` are the bounds that a resumed search has yet to retrace."""
        self.problem: Problem = evaluator.problem
        self.allowance = evaluator.allowance
        """The time and simulations that are left."""
        self.budget = self.allowance  # its name in the first release
        self.rng = np.random.default_rng([self.problem.study.sample.seed, repeat])
        """For methods that draw at random. It is seeded, so a resumed run retraces its steps."""
        self.gap = gap
        self.proving = proving
        """False if only a good design is wanted. A method may then leave its proof out."""
        self.free_sample = free_sample
        """Whether the study leaves the number of replicates to the method, under a budget of them."""
        self.patient = proving
        """Whether a search without bounds should use up its limits, and not stop once it stalls."""
        self.start: Design | None = None
        """The answer to a similar problem, if there is one."""
        self.inherited = 0
        """How many of the outcomes taken came from other runs."""
        self.incumbent: Outcome | None = None
        self.score = math.inf
        """The incumbent's objective, negated if more is better."""
        self.recommended: Design | None = None
        self.answers: list[Recommendation] = []
        """Each recommendation so far; or each incumbent, if the method has recommended nothing."""
        self.bound: float | None = None
        """No feasible design scores below this; infinite if there is none."""
        self.notes: list[str] = []
        self.details: dict[str, Any] = {}
        """Figures of the method's own, for the result."""
        self.master_seconds = 0.0
        self.seen: dict[Design, Outcome] = {}
        """The outcomes taken so far, in order."""
        self.changed: Callable[[], None] = lambda: None
        self.subtasks = Subtasks(evaluator)
        self.bulk_results: list[Results] = []
        """What subtasks found, if a declared trend is to be checked against them."""
        self._evaluator, self._earlier = evaluator, earlier or Bounds()
        self._other_answers: set[tuple[str, Design]] = set()
        self._only_sampled: set[Design] = set()
        self._shown = [self.problem.model.metrics.index(metric) for metric in self.problem.metrics]
        self._certified: float | None = None
        self._evidence: Evidence = []

    @property
    def taken(self) -> int:
        """How many answers the method has taken, of any request."""
        return len(self.seen) + len(self._other_answers) + self.subtasks.taken

    @property
    def remaining(self) -> Allowance:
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
        """Start simulations without waiting for them: on the given `replicates`, or else on the sample."""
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
        """A tuple of plain numbers, whatever kind of sequence the method gave."""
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
        """Wait for [replicate, metric], with the columns of `problem.metrics`. It makes no incumbent.

        `replicates` are any numbers from 0 up. Designs share the random numbers of a replicate, unless
        `independent`. What has been run before costs nothing.
        """
        return self._values(self._design(design), replicates, independent)[:, self._shown]

    def sample(self, design: Design, replicates: Iterable[int], *, independent: bool = False) -> Outcome:
        """As `values`, but it gives an outcome, in which mean waits and shares are pooled over jobs."""
        design = self._design(design)
        return self.problem.outcome(design, self._values(design, dict.fromkeys(replicates), independent))

    def recommend(self, design: Design) -> None:
        """The method's answer from now on. Once it has called this, its incumbents do not count."""
        design = self._design(design)
        if self.recommended is None:
            self.answers.clear()
        if design != self.recommended:
            self.recommended = design
            self.answers.append(Recommendation(design, self._evaluator.asked))

    def guarantee(self, confidence: float, gap: float) -> None:
        """State that, with this confidence, the answer is truly within `gap` of the optimum.

        It is the method's word. A benchmark counts how often it holds.
        """
        if not (0 < confidence <= 1 and 0 <= gap < math.inf):
            raise DeoError(f"the method gave a guarantee with confidence {confidence} and gap {gap}")
        self.details["guarantee"] = {"confidence": float(confidence), "gap": float(gap)}

    def result(self, design: Design) -> Outcome:
        """Wait for a design's outcome. A design is simulated once, however often it is asked for."""
        self._require(design)
        self._only_sampled.discard(design)
        outcome = self._evaluator.result(design)
        if design not in self.seen:
            self.seen[design] = outcome
            self._other_answers.discard((SIMULATE.key, design))
            self._consider(outcome)
        return outcome

    def evaluate(self, designs: Iterable[Design], *, gradient: bool = False) -> list[Outcome]:
        """Simulate `designs` concurrently and wait for them all."""
        listed = list(designs)
        self.submit(listed, gradient=gradient)
        return [self.result(design) for design in listed]

    @property
    def affordable(self) -> float:
        """How many more designs the limits leave room for, on every replicate. Time is a guess."""
        left = self.allowance.less(self._evaluator.started)
        each = max(self.allowance.elapsed, 1e-9) / max(self._evaluator.replications, 1)
        replications = min(left.replications, self.allowance.remaining / 2 / each)
        return min(left.simulations, replications / self.problem.replicates)

    @property
    def seconds_a_simulation(self) -> float | None:
        """The seconds that a simulation has lately taken, if any has been run."""
        return self._evaluator.seconds_a_simulation

    def ask(self, request: Request[Any], designs: Iterable[Design]) -> None:
        """As `submit`, for another kind of request. Each design counts as a simulation."""
        self._evaluator.submit(request, designs)

    def answer(self, request: Request[Answer], design: Design) -> Answer:
        found = self._evaluator.answer(request, design)
        self._other_answers.add((request.key, design))
        return found

    def recall(self, request: Request[Answer], design: Design) -> Answer:
        """An answer that the method has had. Unlike `answer`, it works once the limits are spent."""
        return self._evaluator.recall(request, design)

    def _consider(self, outcome: Outcome) -> None:
        if self.problem.feasible(outcome) and (score := self.problem.score(outcome)) < self.score:
            self._take_over(outcome)
            self.score = score
            if self.bound is not None and self.bound - score > self.problem.tolerance(score):
                if not self.problem.declared:  # or else `end` says what is wrong
                    self.notes.append(
                        "A design beat a bound that the method had claimed, so that is withdrawn."
                    )
                self.drop_claim()
            self.changed()

    def prefer(self, outcome: Outcome) -> None:
        """Break a tie with the incumbent in favour of `outcome`."""
        if self.problem.feasible(outcome) and self.problem.score(outcome) == self.score:
            self._take_over(outcome)

    def _take_over(self, outcome: Outcome) -> None:
        self.incumbent = outcome
        if self.recommended is None:
            self.answers.append(Recommendation(outcome.design, self._evaluator.asked))

    def prove(self, bound: float, evidence: Evidence | None = None) -> None:
        """Record that no feasible design other than the incumbent scores below `bound`.

        Without `evidence` it is the method's word, which is reported but makes nothing `optimal`.
        """
        bound = min(bound, self.score)
        if evidence is not None and (self._certified is None or bound >= self._certified):
            self._certified, self._evidence = bound, evidence
        if self.bound is None or bound > self.bound:
            self.bound = bound
            self.changed()

    def drop_claim(self) -> None:
        """Go back to the bound that has evidence."""
        if self._certified is not None and self._certified - self.score > self.problem.tolerance(self.score):
            self._certified = None
        self.bound, self._earlier = self._certified, Bounds()

    @property
    def proven(self) -> bool:
        """Whether evidence shows the incumbent to be optimal, or that there is none."""
        return self._certified is not None and self._meets(self._certified)

    @property
    def lacks_certificate(self) -> bool:
        """Whether that is claimed, without the evidence."""
        return self.bound is not None and self._meets(self.bound) and not self.proven

    def closes(self, bound: float) -> bool:
        """Whether `bound` meets the incumbent, or comes within the gap that the user accepts."""
        return self._meets(bound) or (
            self.incumbent is not None and self.score - bound <= self.gap * abs(self.score)
        )

    def _meets(self, bound: float) -> bool:
        if self.incumbent is None:
            return bound == math.inf
        return self.score - bound <= self.problem.tolerance(self.score)

    @property
    def closed(self) -> bool:
        return self.bound is not None and self.closes(self.bound)

    @contextmanager
    def in_master(self) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self.master_seconds += time.perf_counter() - began

    def end(self, *, stopped: bool) -> None:
        """Settle what is claimed, once the method has returned or was `stopped`."""
        if stopped:
            for outcome in self._evaluator.outcomes.values():  # simulated, but not yet taken
                if outcome.design not in self._only_sampled:
                    self._consider(outcome)
        if found := contradiction(self.problem, list(self._evaluator.outcomes.values()), self.bulk_results):
            self.notes.append(f"{found}. No bound or proof is claimed.")
            self._certified = None
            self.drop_claim()
        elif self.problem.declared and self.bound is not None:
            self.notes.append("The proof rests on the study's `monotone = true`; no result contradicts it.")

    @property
    def answer_design(self) -> Design | None:
        """The last recommendation, or else the incumbent's design."""
        return self.answers[-1].design if self.answers else None

    @property
    def overruled(self) -> bool:
        """Whether the method recommends another design than the incumbent, so that no proof is about it."""
        return self.recommended is not None and (
            self.incumbent is None or self.incumbent.design != self.recommended
        )

    @property
    def bounds(self) -> Bounds:
        if self.overruled:
            return Bounds()
        proven = None if self.bound is None or math.isinf(self.bound) else min(self.bound, self.score)
        found = self.score if self.incumbent else None
        lower, upper = (_negated(found), _negated(proven)) if self.problem.sense > 0 else (proven, found)
        return Bounds(
            max((v for v in (lower, self._earlier.lower) if v is not None), default=None),
            min((v for v in (upper, self._earlier.upper) if v is not None), default=None),
        )

    @property
    def status(self) -> Status:
        if self.incumbent:
            return "optimal" if self.proven else "feasible"
        return "infeasible" if self.proven else "unknown"

    @property
    def unbacked(self) -> tuple[float, Evidence] | None:
        """A bound that is only the method's word, with the evidence that there is for a lower one."""
        if self.bound is None or (self._certified is not None and self._certified >= self.bound):
            return None
        return self.bound, self._evidence

    @property
    def certificate(self) -> Certificate | None:
        """Of the optimum if it is proven, and else of the best bound that has evidence."""
        if self._certified is None or self._certified == -math.inf:
            return None
        bound = None if self.proven else self._certified
        return Certificate.of(Claim(self.problem, self.incumbent, bound), self._evidence)


def _negated(value: float | None) -> float | None:
    return None if value is None else -value
