"""Response curves for a rota. One probe changes many periods, and gives a point on the curve of each."""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from deo_dist.methods.curves.response import Curve, Response
from deo_dist.methods.search import Search
from deo_dist.methods.shifts.master import ScheduleMaster
from deo_dist.models.base import Model
from deo_dist.models.capabilities import Skilled, Staffed
from deo_dist.models.decisions import Design
from deo_dist.numerics.arrays import Floats, Ints
from deo_dist.problem import Limit, Outcome, Problem
from deo_dist.requests import Request
from deo_dist.study.scenarios import scenario_names, windows_of

_SWEEP = (-2, -1, 0, 1, 2, 3, 5, 8, 14)  # steps above each period's load
_STEP = 0.3  # times the square root of the load, and at least one server
_BUSY = 0.7  # the quantile of a period's load from which the steps count
_NEARBY = (-2, -1, 1, 2)  # steps from the centre
_APART = 4  # a local probe changes every fourth period, so that their effects can be told apart
_AHEAD = 3  # a change matters for this many times longer to later arrivals than to earlier ones


@dataclass(frozen=True)
class TallyStaffing(Request[Floats]):
    """Simulate a staffing, and return `Staffed.tally_staffing` summed over the replicates."""

    key = "tallies"

    def run(self, model: Model, designs: Floats, replicate: int) -> Any:
        return [model.needs(Staffed).tally_staffing(staffing, replicate) for staffing in designs]

    def combine(self, problem: Problem, design: Design, parts: list[Any]) -> Floats:
        return np.asarray(np.sum(parts, axis=0))

    def to_record(self, answers: list[Floats]) -> dict[str, Any]:
        return {self.key: [[tallies.tolist()] for tallies in answers]}


TALLY_STAFFING = TallyStaffing()


class _Probe(NamedTuple):
    staffing: Ints
    owners: Ints
    """For each slot, the changed row of the coverage to which its change is attributed."""


class ByPeriod:
    def __init__(self, search: Search) -> None:
        self._search, self._problem = search, search.problem
        model = self._problem.model.needs(Staffed)
        self._matrix, table = model.coverage.matrix, model.timetable()
        self._least, self._most = (
            self._matrix @ np.array(x) for x in (self._problem.bottom, self._problem.top)
        )
        self._groups = [rows for rows in table.rows if (rows >= 0).any()]
        self._middles = table.middles
        self._shares_work = self._problem.model.offers(Skilled) is not None
        # Stations that share work replace each other, so the effects of many changes do not add up.
        self.most_changes: tuple[int | None, ...] = (None, 8, 4, 2) if self._shares_work else (None,)
        self._loads, self._steps = np.zeros(len(self._matrix)), np.ones(len(self._matrix))
        """For each row of the coverage, the staffing that matches its load, and the size of a step."""
        for rows, loads, fixed in zip(
            table.rows, table.loads / table.attendance[:, None], table.fixed, strict=True
        ):
            for row in np.unique(rows[rows >= 0]):
                if loads.any():
                    own = (loads - fixed)[rows == row]
                    step = max(_STEP * np.sqrt(loads[rows == row].max()), np.ptp(own) / len(_SWEEP), 1)
                    self._loads[row], self._steps[row] = np.quantile(own, _BUSY), step
                else:  # nothing says where to look, so the sweep covers the whole range
                    step = max((self._most[row] - self._least[row]) / (_SWEEP[-1] - _SWEEP[0] + 1), 1)
                    self._loads[row], self._steps[row] = self._least[row] - _SWEEP[0] * step, step

    def first_centre(self) -> Design:
        """Return the largest design, unless the stations share work and could replace each other in it.

        In that case, return the cheapest design with a little more than the load in every period.
        """
        if self._shares_work:
            master = ScheduleMaster(self._problem, self._search.allowance.interrupted)
            floors = np.clip(np.ceil(self._loads + self._steps / 2), self._least, self._most)
            with self._search.in_master():
                program, x = master.covering(floors.astype(np.int64), mip_rel_gap=0.02)
                if (values := program.solve(self._search.allowance.remaining).values) is not None:
                    return tuple(np.rint(values[x]).astype(int).tolist())
        return self._problem.top

    def is_finest(self, zoom: int) -> bool:
        return zoom > 0 and bool((self._steps_at(zoom) == 1).all())

    def _steps_at(self, zoom: int) -> Floats:
        return np.asarray(np.maximum(self._steps / 2 ** (zoom - 1), 1).round())

    def _probes(self, here: Ints, zoom: int) -> list[_Probe]:
        """Change one station at a time: at first in all its periods, and later in periods far apart."""
        probes = []
        for rows in self._groups:
            own = np.array(list(dict.fromkeys(rows[rows >= 0].tolist())))
            if zoom:
                subsets = [own[first::_APART] for first in range(min(_APART, len(own)))]
                levels = [here + k * self._steps_at(zoom) for k in _NEARBY]
            else:
                subsets, levels = [own], [self._loads + k * self._steps for k in _SWEEP]
            for changed in subsets:
                owners = _nearest(rows, changed)
                for level in levels:
                    staffing = here.copy()
                    staffing[changed] = np.clip(level.round(), self._least, self._most)[changed]
                    probes.append(_Probe(staffing, owners))
        return probes

    def measure(self, centre: Outcome, zoom: int) -> list[Response]:
        problem, here = self._problem, self._matrix @ np.array(centre.design)
        probes = self._probes(here, zoom)
        subjects = [tuple(staffing.tolist()) for staffing in (here, *(probe.staffing for probe in probes))]
        self._search.ask(TALLY_STAFFING, subjects)
        base, *tallies = (self._search.answer(TALLY_STAFFING, subject) for subject in subjects)

        limits = list(problem.limits)
        if problem.optimised:
            if not np.isfinite(centre.metrics[problem.optimised]):  # no change in it can be measured
                return []
            limits.append(Limit(problem.optimised, problem.sense, centre.metrics[problem.optimised]))
        terms = _Terms(problem, limits, self._middles, base)
        points: dict[int, dict[int, Floats]] = defaultdict(dict)
        for probe, tally in zip(probes, tallies, strict=True):
            if not np.isfinite(changes := terms.shortfalls(tally) - terms.shortfalls(base)).all():
                continue
            for row in np.flatnonzero(probe.staffing != here).tolist():
                own = probe.owners[terms.slots] == row
                by_goal = np.bincount(terms.goals[own], changes[own], len(limits))
                points[row][probe.staffing[row]] = by_goal.astype(np.float64)
        curves = []
        for row, by_level in points.items():
            by_level[here[row]] = np.zeros(len(limits))
            by_level.setdefault(
                self._most[row], by_level[max(by_level)]
            )  # more is allowed, but gains nothing
            levels = sorted(by_level)
            values = np.array([by_level[level] for level in levels])
            curves.append(Curve.of(np.flatnonzero(self._matrix[row]), np.array(levels), values))
        return [Response(curves + self._price_curves(limits), partial(_excesses, limits))]

    def _price_curves(self, limits: list[Limit]) -> list[Curve]:
        """Return what each decision's cost adds to an objective that is a weighted sum."""
        problem, curves = self._problem, []
        if weight := ((problem.study.objective and problem.study.objective.weights) or {}).get("cost"):
            for j, decision in enumerate(problem.decisions):
                values = np.arange(int(decision.low), int(decision.high) + 1)
                levels = np.unique(values[[0, -1]]) if decision.is_linear else values
                changes = np.zeros((len(levels), len(limits)))
                changes[:, -1] = [weight * decision.price(level) for level in levels.tolist()]
                curves.append(Curve.of(np.array([j]), levels, changes * -problem.sense / limits[-1].scale))
        return curves


def _excesses(limits: list[Limit], outcome: Outcome) -> Floats:
    return np.array([limit.excess(outcome.metrics[limit.metric]) for limit in limits])


def _nearest(rows: Ints, changed: Ints) -> Ints:
    """For each slot, return the `changed` row that matters most to its arrivals. `rows` are by slot."""
    closed = rows < 0
    places = np.cumsum(np.where(closed, len(rows), 1))  # so that no effect is traced across a closed night
    slots = np.flatnonzero(np.isin(rows, changed))
    after = np.searchsorted(slots, np.arange(len(rows)))
    earlier, later = slots[after - 1], slots[after % len(slots)]
    ahead, behind = (places[later] - places) % places[-1], (places - places[earlier]) % places[-1]
    return np.asarray(rows[np.where(closed | (_AHEAD * ahead <= behind), later, earlier)])


class _Terms:
    """Each goal's excess, as a sum with a term for each slot of its window."""

    def __init__(self, problem: Problem, limits: list[Limit], middles: Floats, base: Floats) -> None:
        study = problem.study
        assert study.network and study.network.cycle
        moments = middles * study.network.cycle
        names, weights = study.named_metrics, study.objective.weights if study.objective else None
        tallied = [name for name in names if name and not (weights and name == "cost")]
        windows, scenarios = windows_of(study), scenario_names(study)
        terms = []
        for goal, limit in enumerate(limits):
            slots = range(*np.searchsorted(moments, windows.get(limit.metric, (0, np.inf))))
            parts = {names[-1 if limit.constraint is None else limit.constraint]: 1.0}
            if weights and limit.constraint is None:
                parts = dict(zip(names[len(study.constraint) :], weights.values(), strict=True))
            for name in (name for name in parts if name in tallied):
                target = scenarios.index(limit.scenario) * len(base) // len(scenarios) + tallied.index(name)
                total, count = base[target, slots].sum(axis=0)
                value = total / max(count, 1) if weights and limit.constraint is None else limit.value
                factor = parts[name] * limit.sense / limit.scale / np.maximum(count, 1)
                terms += [(goal, target, slot, value, factor) for slot in slots]
        *indices, self._values, self._factors = np.array(terms).T
        self.goals, self._targets, self.slots = np.array(indices, np.int64)

    def shortfalls(self, tallies: Floats) -> Floats:
        """Return each term's shortfall. A mean is at least v exactly when v * count - sum <= 0."""
        sums, counts = tallies[self._targets, self.slots].T
        return np.asarray(self._factors * (self._values * counts - sums))
