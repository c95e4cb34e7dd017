"""The default method: its options, and which algorithm it takes for a problem."""

import math
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from deo_dist.errors import InputError
from deo_dist.inputs.section import Count, Real, Whole
from deo_dist.methods.base import Method
from deo_dist.methods.curves.loop import CurveSearch, is_rota, suits_curves
from deo_dist.methods.deo import boxes, chain, corner_cuts, diagram
from deo_dist.methods.deo.branch_and_bound import Options, branch_and_bound, prove_by_levels
from deo_dist.methods.deo.local_search import search_locally, suits_local_search
from deo_dist.methods.deo.one_decision import bisect, suits_bisection
from deo_dist.methods.deo.unproven import search_without_bounds
from deo_dist.methods.downtime.benders import Benders
from deo_dist.methods.goal import settle_by_extremes
from deo_dist.methods.region import Region
from deo_dist.methods.search import Search
from deo_dist.methods.shifts.schedule import Scheduler, has_short_windows, suits_schedule
from deo_dist.methods.skills.cutting_planes import CuttingPlanes, suits_cutting_planes
from deo_dist.models.capabilities import PathCutting, Screening
from deo_dist.numerics.arrays import awaits_compiling
from deo_dist.problem import Problem
from deo_dist.proof.diagram import time_limit

Algorithm = Callable[[Search, Options], None]


def _benders(search: Search, options: Options) -> None:
    Benders(search).run()


def _nothing_affordable(search: Search, options: Options) -> None:
    search.prove(math.inf, [])


def _cutting_planes(search: Search, options: Options) -> None:
    search_without_bounds(search, options.width, options.window, lambda search: CuttingPlanes(search).run())


def _curves_by_period(search: Search, options: Options) -> None:
    def lead(search: Search) -> None:
        CurveSearch(search).run()
        if has_short_windows(search.problem) and search.patient and search.allowance.limited:
            Scheduler(search).run()

    search_without_bounds(search, options.width, options.window, lead, explores=False)


def _curves_by_decision(search: Search, options: Options) -> None:
    # After the curves an improvement is rare, so the explorer loses little by running many designs at once.
    width = min(max(options.width, 3 * len(search.problem.decisions)), options.window)
    search_without_bounds(search, width, options.window, lambda search: CurveSearch(search).run())


def _local_search(search: Search, options: Options) -> None:
    search_without_bounds(search, options.width, options.window, search_locally)


def _explorer(search: Search, options: Options) -> None:
    search_without_bounds(search, options.width, options.window)


def _cuts_on_staffing(search: Search, options: Options) -> None:
    if settle_by_extremes(search):
        return
    if has_short_windows(search.problem):
        CurveSearch(search).run_briefly()
    else:
        CurveSearch(search).run()
    Scheduler(search).run()


def _bisection(search: Search, options: Options) -> None:
    bisect(search)


ALGORITHMS: list[tuple[Callable[[Problem], bool], Algorithm]] = [
    (lambda problem: bool(problem.reductions), _benders),
    (lambda problem: problem.cost(problem.bottom) > problem.budget, _nothing_affordable),
    (lambda problem: problem.provable and problem.monotone and suits_schedule(problem), _cuts_on_staffing),
    (lambda problem: problem.provable and suits_bisection(problem), _bisection),
    (lambda problem: problem.provable, branch_and_bound),
    (suits_cutting_planes, _cutting_planes),
    (lambda problem: suits_curves(problem) and is_rota(problem), _curves_by_period),
    (suits_curves, _curves_by_decision),
    (suits_local_search, _local_search),
    (lambda problem: True, _explorer),
]
"""A problem gets the first algorithm whose test it passes. docs/method.md describes each."""


def algorithm_for(problem: Problem) -> Algorithm:
    return next(algorithm for fits, algorithm in ALGORITHMS if fits(problem))


class Deo(Method):
    window: Count = 4096
    """The most simulations, or subtasks, in flight."""
    hand_over: Annotated[Whole, Field(ge=0)] | None = None
    """The simulations after which actors search whole boxes. The default depends on their speed."""
    width: Count = 6
    """Minimum concurrent designs in the heuristic search. With more, each is chosen from older results."""
    master_share: Annotated[Real, Field(ge=0, le=1)] = 0.02
    """The share of one core that the master may use during the proof."""
    cuts: Literal["auto", "corner", "path"] = "auto"
    """The kind of cut that closes a box. `auto` uses path cuts if they apply and should be faster."""

    def check(self, problem: Problem) -> None:
        if self.cuts == "path" and not problem.has_path_cuts:
            raise InputError(
                "cuts = path needs buffers between single machines, no warm-up, and only throughput to raise"
            )

    def options_for(self, problem: Problem) -> Options:
        by_paths = self.cuts == "path"
        if self.cuts == "auto" and problem.has_path_cuts:
            by_paths = problem.model.needs(PathCutting).suits_path_cuts()
        return Options(
            window=self.window,
            width=min(self.width, self.window),
            hand_over=self.hand_over,
            master_share=self.master_share,
            by_paths=by_paths,
            may_list=self.cuts != "path",
        )

    def warm_up(self, problem: Problem) -> None:
        if not problem.provable and (region := Region.affordable(problem)).rules:
            region.projected(np.array([problem.start], np.float64), np.random.default_rng(0))
        if algorithm_for(problem) is branch_and_bound:
            (chain if self.options_for(problem).by_paths else corner_cuts).warm_up()
            if screening := problem.model.offers(Screening):
                screening.warm_up_screen()
            if time_limit(problem) is not None:
                diagram.warm_up()

    @contextmanager
    def compiling_aside(self, problem: Problem) -> Iterator[None]:
        """On first use, a second process compiles the corner search while the driver compiles the model."""
        by_corners = algorithm_for(problem) is branch_and_bound and not self.options_for(problem).by_paths
        if not (by_corners and awaits_compiling(boxes.explore)):
            yield
            return
        command = [sys.executable, "-P", "-c", f"from {corner_cuts.__name__} import warm_up; warm_up()"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as helper:
            try:
                yield
            finally:
                helper.kill()

    def solve(self, search: Search) -> None:
        algorithm_for(search.problem)(search, self.options_for(search.problem))

    def certify(self, search: Search) -> None:
        """Collect the evidence for an optimum that another method has found."""
        if algorithm_for(search.problem) is not branch_and_bound:
            self.solve(search)
        elif not settle_by_extremes(search):
            prove_by_levels(search, self.options_for(search.problem), start=search.score)
