"""Benders decomposition with cuts read off the critical path, or from the subproblem as an LP."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from deo_dist.inputs.section import Positive
from deo_dist.methods.base import Method, needs_reductions
from deo_dist.methods.downtime.envelope import Choice, Envelope, Mode
from deo_dist.methods.downtime.tree import Tree
from deo_dist.methods.goal import settle_by_extremes
from deo_dist.methods.search import Search
from deo_dist.models.capabilities import DesignProgram
from deo_dist.models.decisions import Design
from deo_dist.numerics.milp import Program
from deo_dist.problem import Outcome, Problem
from deo_dist.proof.cut import Evidence
from deo_dist.proof.tangents import Tangents


def explore(search: Search, envelope: Envelope, attempt: Callable[[Choice], None]) -> Tree:
    """Call `attempt` with each choice that could beat the incumbent, and return the finished tree."""
    tree = Tree(envelope, lambda: search.score, search.closes)
    choices = tree.choices()
    try:
        while True:
            with search.in_master():
                choice = next(choices, None)
            if choice is None:
                return tree
            if not search.closes(tree.bound) and tree.bound > -math.inf:
                search.prove(tree.bound)
            attempt(choice)
    except TimeoutError:
        if not search.closes(tree.bound) and tree.bound > -math.inf:
            search.prove(tree.bound)
        search.allowance.give_up()


class Benders:
    """A single tree over the choices of modes. Each design from its LP is simulated to give a new plane."""

    mode: Mode = "checked"

    def __init__(self, search: Search) -> None:
        self.search, self.problem = search, search.problem
        self._in_flight: deque[Design] = deque()
        self._merged: dict[Design, None] = {}
        self._centres: dict[bytes, Design] = {}

    def run(self) -> None:
        search, problem = self.search, self.problem
        search.submit([problem.bottom, problem.top], gradient=True)
        if settle_by_extremes(search):
            return
        extremes = search.evaluate([problem.bottom, problem.top])
        self.envelope = Envelope(problem, extremes, search.allowance, self.mode)
        self._start([*search.seen, *([search.start] if search.start else [])])
        self._merge()
        tree = explore(search, self.envelope, self._try)
        self._merge()
        if not search.closes(tree.bound):
            search.notes.append(
                "HiGHS's tolerance is too coarse to prove this design optimal, so a gap remains."
            )
        if tree.bound > -math.inf:
            evidence: Evidence | None = None
            if self.mode == "checked":
                evidence = [Tangents(list(self._merged), tree.steps())]
            search.prove(tree.bound, evidence)

    def _try(self, choice: Choice) -> None:
        if choice.design not in self._merged:
            # Plain trial points swing from side to side. Their running mean gives cuts near the optimum.
            key = choice.pieces.astype(np.bool_).tobytes()
            mean = (np.array(self._centres.get(key, choice.design)) + choice.design) / 2
            centre = self._centres[key] = tuple(mean.tolist())
            self._start([choice.design, *([centre] if self.problem.allows(centre) else [])])
        self._merge()
        repairs = self.envelope.repairs(choice, self.search.result(choice.design))
        self._start([design for design in repairs if self.problem.cost(design) < self.search.score])

    def _start(self, designs: list[Design]) -> None:
        self._in_flight.extend(designs)
        self.search.submit(designs, gradient=True)

    def _merge(self) -> None:
        while self._in_flight:
            outcome = self.search.result(self._in_flight.popleft())
            if outcome.design not in self._merged and outcome.slopes is not None:
                self._merged[outcome.design] = None
                self.cut(outcome)

    def cut(self, outcome: Outcome) -> None:
        self.envelope.add_tangent(outcome)


class _WithLp(Benders):
    mode = "lp"

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        model = self.problem.model.needs(DesignProgram)
        self._subproblems = []
        for replicate in range(self.problem.replicates):
            program = Program(search.allowance.interrupted)
            x = program.columns(len(self.problem.decisions), unit=self.problem.top)
            leaving = model.add_designs(program, x, replicate).leaving
            self._subproblems.append((program, x, leaving))

    def cut(self, outcome: Outcome) -> None:
        for replicate, (program, x, leaving) in enumerate(self._subproblems):
            jobs = len(leaving)
            program.set_costs(leaving[-1:], jobs / self.envelope.base_makespan(replicate, jobs))
            program.set_bounds(x, outcome.design, outcome.design)
            solution = program.solve(self.search.allowance.remaining)
            if not solution.finished or math.isinf(solution.bound):
                self.search.allowance.give_up()
            slopes = program.reduced_costs()[x] / jobs
            self.envelope.add_plane(
                replicate, np.append(solution.bound / jobs - slopes @ outcome.design, slopes)
            )


class BendersLp(Method):
    """The same decomposition, with each cut from the duals of the whole event LP on HiGHS."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return needs_reductions(problem)

    def solve(self, search: Search) -> None:
        _WithLp(search).run()


class _Published(Benders):
    mode = "milp"

    def __init__(self, search: Search, tolerance: float) -> None:
        super().__init__(search)
        self._tolerance = tolerance

    def _try(self, choice: Choice) -> None:
        self._start([choice.design])
        self._merge()
        outcome = self.search.result(choice.design)
        if self.problem.excess(outcome) <= self._tolerance:
            # The paper stops here. Our result must really meet its target, so go slightly further.
            self._start(self.envelope.repairs(choice, outcome))
            self._merge()


class BendersPaper(Method):
    """Figure 6 of Zhang and Matta: simulate, add one cut, and solve the whole master MILP again."""

    tolerance: Positive = 1e-4
    """The search ends at a design that misses its target by at most this share."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return needs_reductions(problem)

    def solve(self, search: Search) -> None:
        _Published(search, self.tolerance).run()
