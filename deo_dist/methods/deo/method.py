"""The default method, start to finish."""

import math
from collections.abc import Callable
from contextlib import closing
from typing import Annotated, Literal

from pydantic import Field

from deo_dist.errors import InputError
from deo_dist.methods.base import Method
from deo_dist.methods.deo import chain, corner_cutter
from deo_dist.methods.deo.bounding import BackgroundMaster
from deo_dist.methods.deo.campaign import Campaign
from deo_dist.methods.deo.cover import Cover, probes
from deo_dist.methods.deo.diagram import Diagrams
from deo_dist.methods.deo.few import settled_as_few
from deo_dist.methods.deo.incumbent import Walk
from deo_dist.methods.deo.levels import Levels
from deo_dist.methods.deo.path_cutter import PathCutter
from deo_dist.methods.deo.unproven import search_without_bounds
from deo_dist.methods.downtime.benders import Benders
from deo_dist.methods.explore.explorer import Explorer
from deo_dist.methods.goal import Goal, settle_by_extremes
from deo_dist.methods.search import Search
from deo_dist.methods.shifts.schedule import Scheduler, suits_schedule
from deo_dist.models.capabilities import PathCutting
from deo_dist.problem import Problem
from deo_dist.proof.cut import Evidence
from deo_dist.section import Count, Real, Whole


class Deo(Method):
    window: Count = 4096
    """The most simulations, or searches of whole boxes, in flight."""
    hand_over: Annotated[Whole, Field(ge=0)] | None = None
    """The simulations after which actors search whole boxes. By default it depends on how long one takes."""
    width: Count = 6
    """The fewest, in a search that has no bounds. More keep more actors busy, on staler news."""
    master_share: Annotated[Real, Field(ge=0, le=1)] = 0.02
    """The share of one core that the master may use during the proof."""
    cuts: Literal["auto", "corner", "path"] = "auto"
    """What closes a box. `auto` takes path cuts where they apply and the model expects them to pay."""

    def check(self, problem: Problem) -> None:
        if self.cuts == "path" and not problem.has_path_cuts:
            raise InputError(
                "cuts = path needs buffers between single machines, no warm-up, and only throughput to raise"
            )

    def _by_paths(self, problem: Problem) -> bool:
        if self.cuts == "auto":
            return problem.has_path_cuts and problem.model.needs(PathCutting).suits_path_cuts()
        return self.cuts == "path"

    def warm_up(self, problem: Problem) -> None:
        if problem.provable and not (problem.reductions or suits_schedule(problem)):
            (chain if self._by_paths(problem) else corner_cutter).warm_up()

    def solve(self, search: Search) -> None:
        problem = search.problem
        if problem.reductions:
            Benders(search).run()
            return
        if problem.cost(problem.bottom) > problem.budget:
            search.prove(math.inf, [])
        elif not problem.provable:
            search_without_bounds(search, min(self.width, self.window), self.window)
        else:
            search.submit([problem.bottom], gradient=True)
            if settle_by_extremes(search):
                return
            if suits_schedule(problem) and problem.monotone:
                Scheduler(search).run()
            elif problem.rules:  # the walk knows nothing of them
                Explorer(search, min(self.width, self.window), self.window).run(20 * len(problem.decisions))
                self._prove(search, search.bound or 0.0)
            else:
                self.search_with(search, Walk(search))

    def certify(self, search: Search) -> None:
        """Collect the evidence for an optimum that another method has found."""
        if search.problem.reductions:
            Benders(search).run()
        elif settle_by_extremes(search):
            return
        elif suits_schedule(search.problem) and search.problem.monotone:
            Scheduler(search).run()
        else:
            self._prove(search, search.score)

    def search_with(self, search: Search, walk: Walk) -> None:
        """Find an incumbent by `walk`, and then prove it or a better one over the study's whole range."""
        reached = walk.climb()
        if self.cuts != "path" and settled_as_few(search):
            return
        walk.zigzag(reached)
        if self.cuts != "path" and settled_as_few(search):
            return
        walk.polish(coarse=True)
        self._prove(search, search.bound or 0.0)

    def _prove(self, search: Search, start: float) -> None:
        """Rule out the levels of the objective above `start`."""
        problem = search.problem
        if search.proven:  # by the cuts of a frontier's point before
            return
        if self._by_paths(problem):
            by_paths = Campaign(search, PathCutter(search), self.window)
            _by_levels(search, start, lambda level, low: by_paths.settle(by_paths.cutter.front(level), low))
            return
        known = search.evaluate(design for line in probes(problem) for design in line.values())
        share = self.master_share if problem.monotone and not problem.optimised else 0.0
        with closing(BackgroundMaster(search, share)) as master:
            master.merge([outcome.design for outcome in known if problem.excess(outcome) > 0])
            cutter = corner_cutter.CornerCutter(search, master.merge)

            def settle(level: float, proven: float) -> Evidence | None:
                still_open, evidence = None, None
                if not self._hands_over(search, cutter):
                    cover = Cover(search, Goal.below(problem, level), self.window, master.merge)
                    evidence = cover.run(lambda: self._hands_over(search, cutter))
                    if evidence is None or not len(still_open := cover.still_open):
                        return evidence
                front = cutter.front(level, still_open, evidence)
                return Campaign(search, cutter, self.window).settle(front, proven)

            _by_levels(search, start, settle)

    def _hands_over(self, search: Search, cutter: corner_cutter.CornerCutter) -> bool:
        """Whether actors should now search whole boxes. With slow simulations, the driver keeps up."""
        if not search.problem.monotone:
            return False
        done = search.taken - search.inherited
        if self.hand_over is not None:
            return done >= self.hand_over
        if cutter.seconds < corner_cutter.QUICK:
            return done >= 1200
        if done < 2000:
            return False
        return search.errands.retracing or search.errands.taken > 0 or (search.pace or math.inf) < 0.03


def _by_levels(search: Search, start: float, settle: Callable[[float, float], Evidence | None]) -> None:
    """`settle` is given a level and the last one proven. It gives None if it stops at a better design."""
    levels, walk, diagrams = Levels(search, start), Walk(search), Diagrams(search)
    # The master's bound is reported at once, but a proof ends on the boxes alone, so that it is the same
    # whenever HiGHS answers.
    proven = -math.inf
    while not search.closes(proven):
        level = levels.next()
        if level <= proven:  # a diagram has gone further
            level = levels.after(proven)
        evidence = settle(level, max(proven, start))
        if evidence is None:
            if not search.problem.rules:
                walk.polish()
        else:
            proven = min(level, search.score)
            search.prove(proven, evidence)
            levels.ruled_out(level)
            if not search.closes(proven):
                proven = max(proven, diagrams.prove(levels.expected))
