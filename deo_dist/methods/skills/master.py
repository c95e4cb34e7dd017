"""The two master problems of a centre with skills: covering the load, and satisfying the cuts."""

import math
from typing import Any, NamedTuple

import numpy as np

from deo_dist.methods.search import Search
from deo_dist.models.capabilities import Workload
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Floats, Ints
from deo_dist.numerics.milp import Program

_ROUGHLY: dict[str, Any] = {
    "mip_max_nodes": 40,
    "mip_rel_gap": 0.005,
    "mip_pscost_minreliable": 0,
    "mip_allow_restart": False,
    **{f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost")},
}
"""HiGHS's options. The cuts are too rough to be worth a proof, and the defaults are slow."""
_SHORTFALL = 1000.0  # the price of a cut's shortfall, in units of the highest unit cost
_MOVE = 0.01  # the price of changing a decision by one, in the same units, so that ties stay near


class Plane(NamedTuple):
    """The cuts margins + slopes @ (x - design) >= 0, with a row for each limit."""

    design: Design
    margins: Floats
    slopes: Floats


def _program(search: Search, low: Ints, high: Ints) -> tuple[Program, Ints]:
    problem = search.problem
    program = Program(search.allowance.interrupted, named=False, **_ROUGHLY)
    x = program.columns(len(low), low, high, problem.unit_costs / (problem.unit_costs.max() or 1), whole=True)
    problem.rules.add_to(program, x)
    return program, x


def _solved(search: Search, program: Program, x: Ints) -> Design | None:
    with search.in_master():
        values = program.solve(search.allowance.remaining).values
    return None if values is None else tuple(round(value) for value in values[x].tolist())


def cover_load(search: Search, workload: Workload, factor: float) -> Design | None:
    """Return the cheapest design whose groups can serve `factor` times each demand in every period."""
    problem = search.problem
    program, x = _program(search, np.array(problem.bottom), np.array(problem.top))
    demands, groups = np.nonzero(np.isfinite(workload.service_times))
    times = workload.service_times[demands, groups]
    for period, rates in enumerate(workload.rates.T):
        flows = program.columns(len(demands))  # jobs per unit of time, from a demand to a group
        for demand, rate in enumerate(rates):
            unserved = program.columns(1, cost=_SHORTFALL / (rate or 1))  # as when nobody is on duty at night
            program.row([*flows[demands == demand], *unserved], 1, low=factor * rate)
        for group in np.unique(groups):
            own = groups == group
            weights = np.append(times[own], -workload.added_servers[group, period])
            program.row([*flows[own], *x], weights, high=workload.fixed_servers[group, period])
    return _solved(search, program, x)


def keep_planes(search: Search, planes: list[Plane], moves: int, ceiling: float) -> Design | None:
    """Return the cheapest design that satisfies the planes, or else the one that comes closest.

    It is within `moves` unit changes of the first plane's design.
    """
    problem, centre = search.problem, np.array(planes[0].design)
    reach = math.ceil(moves / 4)
    low, high = np.maximum(centre - reach, problem.bottom), np.minimum(centre + reach, problem.top)
    program, x = _program(search, low, high)
    distances = program.columns(len(x), cost=_MOVE)
    for sign in (1, -1):
        program.rows([(distances, 1), (x, sign)], low=sign * centre)
    program.row(distances, 1, high=moves)
    if ceiling < math.inf:
        program.row(x, problem.unit_costs, high=ceiling - problem.fixed_cost)
    # Once a feasible design is known, a design that is expected to miss is of no use.
    shortfalls = program.columns(len(problem.limits), 0, 0 if ceiling < math.inf else math.inf, _SHORTFALL)
    for design, margins, slopes in planes:
        least = margins + np.minimum(slopes * (low - design), slopes * (high - design)).sum(axis=1)
        for k in np.flatnonzero(least < 0):
            program.row([*x, shortfalls[k]], [*slopes[k], 1], low=slopes[k] @ design - margins[k])
    return _solved(search, program, x)
