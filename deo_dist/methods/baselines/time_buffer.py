"""Alfieri and Matta's bounding procedure, and then a search inside its bounds."""

from typing import Literal

import numpy as np

from deo_dist.inputs.section import Count, Positive
from deo_dist.methods.base import Method, needs_no_sums
from deo_dist.methods.baselines import time_buffer_lp
from deo_dist.methods.deo.branch_and_bound import branch_and_bound
from deo_dist.methods.deo.local_search import LocalSearch
from deo_dist.methods.deo.method import Deo
from deo_dist.methods.goal import settle_by_extremes
from deo_dist.methods.search import Search
from deo_dist.models.capabilities import SingleMachines
from deo_dist.problem import Problem


class TimeBuffer(Method):
    """The bounds are not proven to contain the optimum, so they guide the search but not the proof."""

    lags: Count | None = None
    """The paper's K; by default the largest capacity."""
    scale: Positive = 1.0
    """Multiplies the optimal time buffers before bounding, as in the paper's Table 1."""
    solver: Literal["cuts", "lp"] = "cuts"
    """How to find the time buffers: by cuts from the longest path, or by the paper's whole LP."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        if not problem.model.offers(SingleMachines):
            return "it needs a line of single machines with every buffer a decision"
        if problem.optimised or [(limit.metric, limit.sense) for limit in problem.limits] != [
            ("throughput", 1)
        ]:
            return "it needs a minimum throughput as the only target"
        if problem.limits[0].value <= 0:
            return "it needs a target above zero"
        return "it works on one replicate" if problem.replicates > 1 else needs_no_sums(problem)

    def warm_up(self, problem: Problem) -> None:
        Deo().warm_up(problem)
        time_buffer_lp.longest_path(np.zeros(1), np.zeros((1, 1)), np.zeros((0, 1)), 0)

    def solve(self, search: Search) -> None:
        problem = search.problem
        if settle_by_extremes(search):
            return
        arrivals, times = problem.model.needs(SingleMachines).machine_times(0)
        warmup = problem.study.sample.warmup
        span, lags = (
            (len(arrivals) - warmup) / problem.limits[0].value,
            self.lags or int(max(problem.top)) + 1,
        )
        unit = float(times.mean()) or 1.0  # the LP's tolerances are absolute
        arrivals, times, span = arrivals / unit, times / unit, span / unit
        with search.in_master():
            buffers = time_buffer_lp.cheapest(
                arrivals,
                times,
                problem.unit_costs / (problem.unit_costs.max() or 1.0),
                lags,
                span,
                warmup,
                whole_lp=self.solver == "lp",
                check=search.allowance.check,
            )
        if buffers is None:
            search.notes.append("No time buffers meet the target, so they give no bounds.")
            local = LocalSearch(search)
        else:
            buffers = self.scale * buffers
            starts = time_buffer_lp.longest_path(arrivals, times, buffers, 0)[0] - times
            # The paper's capacity counts the place on the next machine.
            bounds = np.array(list(map(time_buffer_lp.capacity_bounds, starts, buffers))).T - 1
            low, high = (tuple(side) for side in np.clip(bounds, problem.bottom, problem.top).tolist())
            least, most = (outcome.metrics["throughput"] for outcome in search.evaluate([low, high]))
            search.details = {
                "time_buffers": (unit * buffers.sum(axis=1)).tolist(),
                "lower": bounds[0].tolist(),
                "upper": bounds[1].tolist(),
                "throughput_lower": least,
                "throughput_upper": most,
            }
            search.notes.append(
                f"Time buffers bound the places by {bounds[0].tolist()} and {bounds[1].tolist()}."
            )
            local = LocalSearch(search, low, high)
        branch_and_bound(search, Deo().options_for(problem), local)
