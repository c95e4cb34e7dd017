"""The algorithm of docs/method.md for servers and buffers: incumbent, levels, boxes, cuts, bound."""

import math
from contextlib import closing
from dataclasses import dataclass

from deo_dist.methods.curves.loop import CurveSearch, is_rota
from deo_dist.methods.deo.corner_cuts import CornerCuts
from deo_dist.methods.deo.diagram import Diagrams
from deo_dist.methods.deo.few import settled_as_few
from deo_dist.methods.deo.levels import Levels
from deo_dist.methods.deo.local_search import LocalSearch
from deo_dist.methods.deo.parallel_search import Cuts
from deo_dist.methods.deo.path_cuts import PathCuts
from deo_dist.methods.explore.explorer import Explorer
from deo_dist.methods.goal import settle_by_extremes
from deo_dist.methods.search import Search

_EXPLORED = 20  # designs to explore per decision, if sums rule out the local search


@dataclass(frozen=True)
class Options:
    """The options of `Deo`, resolved for one problem."""

    window: int
    width: int
    hand_over: int | None
    master_share: float
    by_paths: bool
    may_list: bool
    """Whether a few better designs may simply be tried, in place of a search."""


def branch_and_bound(search: Search, options: Options, local: LocalSearch | None = None) -> None:
    """Find and prove the optimum. `local` may confine the search for an incumbent, but not the proof."""
    search.submit([search.problem.bottom], gradient=True)
    if settle_by_extremes(search):
        return
    find_incumbent(search, options, local or LocalSearch(search))
    if search.proving and not search.board.proven:
        prove_by_levels(search, options, start=search.bound or 0.0)


def find_incumbent(search: Search, options: Options, local: LocalSearch) -> None:
    """Find a good design, and prove it optimal if the better designs are few enough to try them all."""
    if is_rota(search.problem):
        CurveSearch(search).run()
        return
    if search.problem.rules:
        Explorer(search, options.width, options.window).run(_EXPLORED * len(search.problem.decisions))
        return
    reached = local.climb()
    if options.may_list and settled_as_few(search):
        return
    local.zigzag(reached)
    if options.may_list and settled_as_few(search):
        return
    local.polish(coarse=True)


def prove_by_levels(search: Search, options: Options, start: float) -> None:
    """Rule out ever higher levels of the objective, from `start`, until the bound meets the incumbent."""
    with closing(_cuts_for(search, options)) as cuts:
        levels, local, diagrams = Levels(search, start), LocalSearch(search), Diagrams(search)
        # The master's bounds are reported but not used here, so the search never depends on HiGHS's speed.
        bound = -math.inf
        while not search.closes(bound):
            level = levels.next(above=bound)
            evidence = cuts.cover_boxes_below(level, max(bound, start))
            if evidence is None:  # a box held a better design, which is now the incumbent
                if not search.problem.rules:
                    local.polish()
                continue
            bound = min(level, search.score)
            search.prove(bound, evidence)
            levels.ruled_out(level)
            if not search.closes(bound):
                bound = max(bound, diagrams.prove(levels.expected))


def _cuts_for(search: Search, options: Options) -> Cuts:
    if options.by_paths:
        return PathCuts(search, options.window)
    return CornerCuts(search, options.window, options.hand_over, options.master_share)
