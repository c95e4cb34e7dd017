"""Benders decomposition with cuts read off the critical path, or from the subproblem as an LP."""

import math
from collections import deque

import numpy as np

from deo_dist.arrays import Floats
from deo_dist.envelope import Choice, Envelope
from deo_dist.methods.base import Method, needs_reductions
from deo_dist.methods.goal import settle_by_extremes
from deo_dist.methods.search import Search
from deo_dist.milp import Program
from deo_dist.models.base import Design
from deo_dist.models.line.downtime import DowntimeModel
from deo_dist.problem import Evidence, Outcome, Problem


class Benders:
    """Each solve of the whole master picks which modes to reduce. Rounds of its much quicker LP then
    settle by how much, until that choice is solved or beaten."""

    def __init__(self, search: Search) -> None:
        self.search, self.problem = search, search.problem
        self._flying: deque[Design] = deque()
        self._merged: dict[Design, None] = {}

    def run(self) -> None:
        search, problem = self.search, self.problem
        search.submit([problem.bottom, problem.top], gradient=True)
        if not search.closed and settle_by_extremes(search):
            return
        self.envelope = Envelope(
            problem, search.evaluate([problem.bottom, problem.top]), search.budget.interrupted
        )
        self._start([problem.bottom, problem.top, *search.seen, *([search.start] if search.start else [])])
        while True:
            self._merge()
            choice, before = self._solve(), len(self._merged)
            if search.closes(choice.bound) or choice.design is None:
                break
            search.prove(choice.bound)
            self._settle(choice)
            self._merge()
            if len(self._merged) == before:
                search.notes.append(
                    "The master repeats itself within HiGHS's tolerance, so the gap stays open."
                )
                break
        search.evidence = Evidence(tangents=list(self._merged))
        search.prove(choice.bound)

    def _solve(self, pieces: Floats | None = None) -> Choice:
        with self.search.in_master():
            choice = self.envelope.solve(self.search.budget.remaining, pieces)
        if not choice.finished:
            self.search.budget.give_up()
        return choice

    def _settle(self, choice: Choice) -> None:
        search, centre = self.search, choice.design
        while (
            choice.design and centre and choice.design not in self._merged and not search.closes(choice.bound)
        ):
            # Plain trial points swing from side to side. Their running mean gives cuts near the optimum.
            centre = tuple(((np.array(centre) + choice.design) / 2).tolist())
            self._start([choice.design, *([centre] if self.problem.allows(centre) else [])])
            self._merge()
            self._start(self.envelope.repairs(choice, search.result(choice.design)))
            choice = self._solve(choice.pieces)

    def _start(self, designs: list[Design]) -> None:
        self._flying.extend(designs)
        self.search.submit(designs, gradient=True)

    def _merge(self) -> None:
        while self._flying:
            outcome = self.search.result(self._flying.popleft())
            if outcome.design not in self._merged and outcome.slopes is not None:
                self._merged[outcome.design] = None
                self.cut(outcome)

    def cut(self, outcome: Outcome) -> None:
        self.envelope.add_tangents(outcome)


class _WithLp(Benders):
    def __init__(self, search: Search) -> None:
        super().__init__(search)
        model = self.problem.model
        assert isinstance(model, DowntimeModel)
        self._subproblems = []
        for replicate in range(self.problem.replicates):
            program = Program(search.budget.interrupted)
            x = program.columns(len(model.decisions))
            program.set_costs(model.add_events(program, x, replicate).departures[-1, -1:], 1)
            self._subproblems.append((program, x))

    def cut(self, outcome: Outcome) -> None:
        for replicate, (program, x) in enumerate(self._subproblems):
            program.set_bounds(x, outcome.design, outcome.design)
            solution = program.solve(self.search.budget.remaining)
            if not solution.finished or math.isinf(solution.bound):
                self.search.budget.give_up()
            scale = 100 / self.envelope.base_makespan(replicate)
            self.envelope.add_plane(
                replicate, outcome.design, scale * solution.bound, scale * program.reduced_costs()[x]
            )


class BendersLp(Method):
    """The same decomposition, with each cut from the duals of the whole event LP on HiGHS."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return needs_reductions(problem)

    def solve(self, search: Search) -> None:
        _WithLp(search).run()
