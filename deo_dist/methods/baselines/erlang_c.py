"""The usual way to make a rota: Erlang C for each period, and then the cheapest shifts that cover it."""

import math

import numpy as np

from deo_dist.methods.base import Method
from deo_dist.methods.search import Search
from deo_dist.methods.shifts.master import ScheduleMaster
from deo_dist.models.capabilities import Staffed
from deo_dist.problem import Problem
from deo_dist.study.metric_names import MetricName
from deo_dist.study.schema import Constraint

_UPPER = ("mean_wait", "utilisation")  # the formula gives these, and `wait_level`


def _formula_covers(constraint: Constraint) -> bool:
    kind = MetricName.parse(constraint.metric or "").kind
    return (
        constraint.min is not None if kind == "wait_level" else constraint.max is not None and kind in _UPPER
    )


def _meets(constraint: Constraint, servers: int, load: float, service: float, waiting: float) -> bool:
    """`waiting` is the probability that a job has to wait."""
    kind, spare = MetricName.parse(constraint.metric or "").kind, (servers - load) / service
    if kind == "wait_level":
        return 1 - waiting * math.exp(-spare * (constraint.within or 0)) >= (constraint.min or 0)
    return (waiting / spare if kind == "mean_wait" else load / servers) <= (constraint.max or 0)


def servers_needed(rate: float, load: float, constraints: list[Constraint], most: int) -> int:
    """Return the fewest servers, up to `most`, with which an M/M/c queue keeps the constraints."""
    blocking = 1.0  # Erlang B, by its recursion
    for servers in range(1, most if load else 0):
        blocking = load * blocking / (servers + load * blocking)
        if servers > load:
            waiting = blocking / (1 - load / servers * (1 - blocking))
            if all(_meets(each, servers, load, load / rate, waiting) for each in constraints):
                return servers
    return most if load else 0


class ErlangC(Method):
    """It recommends that rota whether or not it meets the targets in the simulation."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        if not problem.model.offers(Staffed) or problem.optimised:
            return "it finds the cheapest shifts"
        if problem.uneven_prices:
            return "it needs the same cost for every unit of a decision"
        if not any(map(_formula_covers, problem.study.constraint)):
            return "the formula needs a limit on wait_level, mean_wait or utilisation"
        return None

    def solve(self, search: Search) -> None:
        problem, table = search.problem, search.problem.model.needs(Staffed).timetable()
        covered = list(filter(_formula_covers, problem.study.constraint))
        if ignored := [
            each.metric for each in problem.study.constraint if each.metric and each not in covered
        ]:
            search.notes.append(f"Erlang C has no formula for {', '.join(ignored)}, so it ignored that.")
        master = ScheduleMaster(problem, search.allowance.interrupted)
        # A queue, a cap, a speed or a reduction is not the formula's to decide. It stays at its largest.
        floors = master.most.copy()
        staffed = table.rows[: len(table.names)]
        floors[staffed[staffed >= 0]] = 0
        for group, name in enumerate(table.names):
            # A target that names another station does not apply here. One on the system or a class does.
            others = set(table.names) - {name}
            own = [each for each in covered if MetricName.parse(each.metric or "").place not in others]
            columns = table.rows[group], table.rates[group], table.loads[group], table.fixed[group]
            for row, rate, load, fixed in set(zip(*columns, strict=True)):
                if row >= 0:
                    needed = servers_needed(rate, load, own, int(master.most[row] + fixed))
                    scheduled = math.ceil(needed / table.attendance[group] - 1e-9)
                    floors[row] = max(floors[row], min(scheduled - fixed, master.most[row]))
        with search.in_master():
            program, x = master.covering(floors)
            values = program.solve(search.allowance.remaining).values
        if values is None:
            search.allowance.check()
            search.notes.append("No rota within the constraints on sums covers what Erlang C asks for.")
            return
        search.recommend(design := tuple(np.rint(values[x]).astype(int).tolist()))
        search.result(design)
