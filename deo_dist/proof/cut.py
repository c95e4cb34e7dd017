"""The interface that all cuts share, and the claim that they are checked against."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Ints
from deo_dist.problem import Outcome, Problem
from deo_dist.requests import Answering, Request

Region = tuple[Design, Design]
"""The designs from a low corner to a high one."""


class FlawError(Exception):
    """A proof does not hold. The message says why."""


@dataclass(frozen=True)
class Claim:
    """The claim that no design is better than `best` or, if `best` is None, that no design is feasible.

    With a `bound`, the claim is only that no feasible design scores below that bound.
    """

    problem: Problem
    best: Outcome | None
    bound: float | None = None

    @cached_property
    def level(self) -> float:
        """The claimed lower bound on the score of any feasible design."""
        if self.bound is not None:
            return self.bound
        return self.problem.score(self.best) if self.best else math.inf

    @cached_property
    def money(self) -> float:
        """The most that a better design can cost above the smallest design."""
        problem = self.problem
        ceiling = min(problem.budget, problem.cost(problem.top))
        if self.level < math.inf and not problem.optimised:
            on_grid = self.bound is None or problem.grain <= problem.resolution
            least = self.level if on_grid else problem.least_cost_from(self.level)
            ceiling = least - problem.grain / 2
        return problem.spendable(ceiling) + 5e-13 * abs(ceiling)  # costs are compared to 13 digits

    @cached_property
    def enough(self) -> float:
        """The bound on the score that is enough to prove the claim. Only reductions have a tolerance."""
        return (
            self.level if math.isinf(self.level) else self.level - 1.01 * self.problem.tolerance(self.level)
        )

    def beats(self, at_best: Callable[[str, int], float]) -> bool:
        """Return whether a set of designs must miss a limit, or be no better than claimed.

        `at_best(metric, sense)` gives the best value that the metric can have in the set.
        """
        goal, sense = self.problem.optimised, self.problem.sense
        if any(limit.excess(at_best(limit.metric, limit.sense)) > 0 for limit in self.problem.limits):
            return True
        return bool(goal and -sense * at_best(goal, sense) >= self.enough)


class Piece(Protocol):
    """A part of a proof that can be checked on its own, and so on any worker."""

    @property
    def size(self) -> int: ...

    def requests(self, problem: Problem) -> list[tuple[Request[Any], Design]]: ...

    def check(self, claim: Claim, simulations: Answering) -> None: ...


class Cut(ABC):
    """A piece of evidence: simulations which show that some regions hold no better design."""

    key: ClassVar[str]
    """The name of the list of such cuts in certificate.json."""

    @property
    def size(self) -> int:
        """The number of simulated designs that the cut rests on."""
        return 1

    @abstractmethod
    def to_json(self) -> Any: ...

    @classmethod
    @abstractmethod
    def from_json(cls, problem: Problem, entry: Any) -> Self:
        """Read a cut. A damaged entry may raise a KeyError, TypeError or ValueError."""

    @classmethod
    def write(cls, cuts: Sequence[Self]) -> dict[str, Any]:
        return {cls.key: [cut.to_json() for cut in cuts]}

    @classmethod
    def read(cls, problem: Problem, stated: dict[str, Any]) -> list[Self]:
        """Read all the cuts of this kind. A certificate that is older than the kind has none."""
        return [cls.from_json(problem, entry) for entry in stated.get(cls.key, [])]

    @abstractmethod
    def requests(self, problem: Problem) -> list[tuple[Request[Any], Design]]:
        """Return the requests that `check` will make, so that all cuts can be simulated at once."""

    def pieces(self) -> Iterator[Piece]:
        """Yield the pieces that make up `check`. A cut that is too large for one worker has several."""
        yield self

    @abstractmethod
    def regions(self, problem: Problem) -> list[Region]: ...

    @abstractmethod
    def check(self, claim: Claim, simulations: Answering) -> None:
        """Raise a FlawError unless every design in the regions is too expensive, infeasible or no better."""


Evidence = list[Cut]


LARGEST = 1e100
"""The largest number allowed in a certificate, so that no product of two or three numbers overflows."""


def read_design(problem: Problem, values: Any) -> Design:
    if not problem.allows(tuple(values)):
        raise FlawError(f"the design {values} is not one that the study allows")
    return tuple(values)


def read_box(problem: Problem, entry: Any) -> Region:
    low, high = (read_design(problem, corner) for corner in entry)
    if any(a > b for a, b in zip(low, high, strict=True)):
        raise ValueError("a box has its low corner above its high one")
    return low, high


def read_number(entry: Any, least: float = -LARGEST, most: float = LARGEST) -> float:
    if isinstance(entry, bool) or not isinstance(entry, int | float) or not least <= entry <= most:
        raise ValueError(f"{entry!r:.30} is not a number from {least:g} to {most:g}")
    return float(entry)


def read_whole_numbers(entry: Any, shape: tuple[int, ...], most: Ints | int) -> Ints:
    """Read an array of the given `shape`, whose entries are whole numbers from 0 to `most`."""
    numbers = np.array(entry)
    if not numbers.size:
        numbers = np.empty(shape, np.int64) if 0 in shape else numbers
    if numbers.dtype.kind != "i" or numbers.shape != shape or ((numbers < 0) | (numbers > most)).any():
        raise ValueError("some whole numbers do not fit the study")
    return numbers.astype(np.int64)
