"""The usual way to make a rota: Erlang C for each period, and then the cheapest shifts that cover it."""

import math

import numpy as np

from deo_dist.methods.base import Method
from deo_dist.methods.search import Search
from deo_dist.methods.shifts.master import ScheduleMaster
from deo_dist.models.capabilities import Staffed
from deo_dist.numerics.arrays import Ints
from deo_dist.numerics.milp import Program
from deo_dist.problem import Problem
from deo_dist.study.metric_names import MetricName
from deo_dist.study.schema import Constraint

_LEAST_PRICE = 1e-6  # so that owned units are not used without need
_UPPER = ("mean_wait", "utilisation")  # the formula gives these, and `wait_level`


def _formula_covers(constraint: Constraint) -> bool:
    kind = MetricName.parse(constraint.metric or "").kind
    return (
        constraint.min is not None if kind == "wait_level" else constraint.max is not None and kind in _UPPER
    )


def _meets(constraint: Constraint, servers: int, load: float, service: float, waiting: float) -> bool:
    """Return whether an M/M/c queue meets `constraint`. `waiting` is the probability that a job waits."""
    kind, spare = MetricName.parse(constraint.metric or "").kind, (servers - load) / service
    if kind == "wait_level":
        return 1 - waiting * math.exp(-spare * (constraint.within or 0)) >= (constraint.min or 0)
    return (waiting / spare if kind == "mean_wait" else load / servers) <= (constraint.max or 0)


def servers_needed(rate: float, load: float, constraints: list[Constraint], most: int) -> int:
    """Return the fewest servers, up to `most`, with which an M/M/c queue meets the constraints."""
    blocking = 1.0  # Erlang B, by its recursion
    for servers in range(1, most if load else 0):
        blocking = load * blocking / (servers + load * blocking)
        if servers > load:
            waiting = blocking / (1 - load / servers * (1 - blocking))
            if all(_meets(each, servers, load, load / rate, waiting) for each in constraints):
                return servers
    return most if load else 0


def _charge_what_is_not_owned(program: Program, x: Ints, problem: Problem) -> None:
    """Price the decisions that have owned units within their range, which the master takes to be free."""
    if owning := [j for j in problem.uneven_prices if problem.decisions[j].owned is not None]:
        unit = max(decision.cost for decision in problem.decisions)
        program.set_costs(x, problem.unit_costs / unit + _LEAST_PRICE)
        for j in owning:
            [bought] = program.columns(1, 0, math.inf, problem.decisions[j].cost / unit)
            program.row([x[j], bought], [1, -1], high=problem.decisions[j].present)


class ErlangC(Method):
    """Recommends the formula's rota, whether or not that meets the targets in the simulation."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        if not problem.model.offers(Staffed) or problem.optimised:
            return "it finds the cheapest shifts"
        if not any(map(_formula_covers, problem.study.constraint)):
            return "the formula needs a limit on wait_level, mean_wait or utilisation"
        return None

    def solve(self, search: Search) -> None:
        problem, table = search.problem, search.problem.model.needs(Staffed).timetable()
        covered = list(filter(_formula_covers, problem.study.constraint))
        if ignored := [
            each.metric for each in problem.study.constraint if each.metric and each not in covered
        ]:
            search.notes.append(
                f"Erlang C has no formula for {', '.join(ignored)}, which the rota therefore ignores."
            )
        master = ScheduleMaster(problem, search.allowance.interrupted)
        # The formula cannot decide a queue, a cap, a speed or a reduction, so each stays at its largest.
        floors = master.most.copy()
        staffed = table.rows[: len(table.names)]
        floors[staffed[staffed >= 0]] = 0
        short = set()
        for group, name in enumerate(table.names):
            # A target that names another station does not apply here. A target on the system or a class does.
            others = set(table.names) - {name}
            own = [each for each in covered if MetricName.parse(each.metric or "").place not in others]
            columns = table.rows[group], table.rates[group], table.loads[group], table.fixed[group]
            for row, rate, load, fixed in set(zip(*columns, strict=True)):
                if row >= 0:
                    needed = servers_needed(rate, load, own, int(master.most[row] + fixed) + 1)
                    scheduled = math.ceil(needed / table.attendance[group] - 1e-9)
                    floors[row] = max(floors[row], min(scheduled - fixed, master.most[row]))
                    short |= {name} if scheduled - fixed > master.most[row] else set()
        search.notes += [
            f"In some periods Erlang C asks for more people at {name} than the shifts' `max` allows."
            for name in sorted(short)
        ]
        with search.in_master():
            program, x = master.covering(floors)
            _charge_what_is_not_owned(program, x, problem)
            values = program.solve(search.allowance.remaining).values
        if values is None:
            search.allowance.check()
            search.notes.append("No rota within the constraints on sums covers what Erlang C asks for.")
            return
        search.recommend(design := tuple(np.rint(values[x]).astype(int).tolist()))
        search.result(design)
