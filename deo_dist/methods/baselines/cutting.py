"""The two published cutting-plane methods. Both solve the master after every simulation."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from deo_dist.errors import InputError
from deo_dist.inputs.section import Positive, Real, Whole
from deo_dist.methods.base import Method, needs_countable, needs_no_sums
from deo_dist.methods.certify import certify
from deo_dist.methods.goal import settle_by_extremes
from deo_dist.methods.master import Master, Plane, Proposal, planes
from deo_dist.methods.search import Search
from deo_dist.models.capabilities import Loaded
from deo_dist.models.decisions import Design
from deo_dist.problem import Outcome, Problem

# These masters are small, and are solved from scratch after each cut. With these options HiGHS solves them
# about twice as fast.
_LEAN = {
    "presolve": "off",
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_detect_symmetry": False,
    "mip_pscost_minreliable": 0,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pool_soft_limit": 1,
    "mip_lp_age_limit": 1,
}


class _Cutting(Method):
    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        if problem.optimised:
            return "it only minimises cost"
        if objection := needs_countable(problem) or needs_no_sums(problem):
            return objection
        return None if problem.has_gradient else "it needs a gradient"


def _solved(search: Search, master: Master) -> Proposal:
    with search.in_master():
        proposal = master.solve(search.allowance.remaining)
    if not proposal.finished:
        search.allowance.give_up()
    return proposal


class DeoPaper(_Cutting):
    """Algorithm 1 of Zhang, Matta and Alfieri.

    Its listing is corrected in two places: the bound is read only when the master holds exact cuts
    alone, and a master that approximate cuts have made infeasible proves nothing.
    """

    threshold: Annotated[Real, Field(ge=0, le=1)] = 0.3
    """A decision whose slope is below this share of the steepest is at its maximum in a dominating system."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return super().objection(problem) or (None if problem.monotone else "its cuts need monotone metrics")

    def solve(self, search: Search) -> None:
        problem = search.problem
        search.submit([problem.bottom], gradient=True)
        if settle_by_extremes(search):
            return
        master = Master(problem, search.allowance.interrupted, **_LEAN)
        master.units()
        design: Design | None = problem.bottom
        while not search.closed:
            exact_rows = master.program.row_count
            missed: list[Outcome] = []
            while design is not None:
                [outcome] = search.evaluate([design], gradient=True)
                if problem.feasible(outcome):
                    break
                missed.append(outcome)
                cuts = planes(problem, outcome)
                for plane in cuts:
                    master.add_plane(plane)
                design = _solved(search, master).design if cuts else None

            master.program.drop_rows_from(exact_rows)
            dominating = search.evaluate(self._dominating(problem, outcome) for outcome in missed)
            for outcome, larger in zip(missed, dominating, strict=True):
                corner = outcome.design if problem.feasible(larger) else larger.design
                master.exclude_below(corner)
            proposal = _solved(search, master)
            design = proposal.design
            search.prove(proposal.bound)
            if not search.closed and (design is None or problem.cost(design) >= search.score):
                certify(search)  # HiGHS sees nothing cheaper, but its tolerance is wider than a step in cost
                return

    def _dominating(self, problem: Problem, outcome: Outcome) -> Design:
        steepness = np.abs([plane.slopes for plane in planes(problem, outcome)]).max(axis=0, initial=0.0)
        keep = steepness >= self.threshold * steepness.max()
        return tuple(np.where(keep, outcome.design, problem.top).tolist())


class BendersApprox(_Cutting):
    """The approximate Benders method of Zhang, Matta, Alfieri and Pedrielli. It proves nothing."""

    d: Positive = 1.0
    """The paper's D, in mean times between departures. A larger value cuts off less."""
    lower_bounds: tuple[Whole, ...] | None = None
    """The starting design, with a value for each decision. The default is the fewest stable servers."""
    cut: Literal["paper", "plane"] = "paper"
    """The `paper` cut does not apply to designs with less of some decision. `plane` applies everywhere."""

    def check(self, problem: Problem) -> None:
        if self.lower_bounds and not problem.allows(self.lower_bounds):
            raise InputError("lower_bounds needs one value for each decision, inside its range")

    def solve(self, search: Search) -> None:
        problem = search.problem
        loaded = problem.model.offers(Loaded)
        start = self.lower_bounds or (loaded.least_stable() if loaded else problem.bottom)
        design: Design | None = start
        master = Master(problem, search.allowance.interrupted, **_LEAN)
        master.program.set_bounds(master.x, start, problem.top)
        while design is not None:
            [outcome] = search.evaluate([design], gradient=True)
            if problem.feasible(outcome):
                return
            for plane in planes(problem, outcome):
                scaled = Plane(plane.at, self.d * plane.slopes, plane.excess)
                if self.cut == "plane":
                    master.add_plane(scaled)
                else:
                    _add_published_cut(master, scaled)
            design = _solved(search, master).design
        search.result(problem.top)


def _add_published_cut(master: Master, plane: Plane) -> None:
    """Add equation 16: the sum of slope_j (x_j - at_j [x_j >= at_j]), plus the excess, is at most zero."""
    slopes, high = plane.in_excesses(), -1.0
    columns, weights = [*master.x], [*slopes]
    for slope, value, low, units in zip(slopes, plane.at, master.problem.bottom, master.units(), strict=True):
        if value > low:
            columns.append(units[int(value - low) - 1])
            weights.append(-slope * value)
        else:
            high += slope * value
    master.program.row(columns, weights, high=high)
