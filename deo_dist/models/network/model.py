"""A queueing network whose servers, shifts, places and caps are the decisions."""

from typing import Any

import numpy as np

from deo_dist.arrays import Floats
from deo_dist.data.profile import Days, Profile
from deo_dist.errors import InputError
from deo_dist.models.base import Description, Model, mean
from deo_dist.models.capabilities import Differentiable, Exposure, Staffed
from deo_dist.models.network.blueprint import Blueprint
from deo_dist.models.network.description import Describer, is_stuck
from deo_dist.models.network.gradient import has_gradient, slopes_of
from deo_dist.models.network.metrics import RATIOS, Metrics
from deo_dist.models.network.monotone import Monotonicity
from deo_dist.models.network.staffing import Staffing
from deo_dist.models.network.state import ABANDONED, NONE, OUTCOMES, Run
from deo_dist.study.network import Network
from deo_dist.study.sampling import Source, source_notes
from deo_dist.study.schema import Study

_BOUNDING = ("_passed", "_passed_early", "_end", "_warm_until")


class NetworkModel(Model):
    def __init__(self, network: Network, study: Study) -> None:
        self._network, self._study = network, study
        self._monotonicity, self._staffing = Monotonicity(network, study.sample), Staffing(network)
        self.decisions, self.coverage = self._staffing.decisions, self._staffing.coverage
        plain = self._monotonicity.obstacle is None
        self._blueprint = Blueprint(network, study, self._staffing, by_job=not plain)
        self._metrics = Metrics(network, study, self._staffing, by_rank=self._monotonicity.by_rank)
        self._describer = Describer(network, self._blueprint, self._staffing, self._metrics)
        self.metrics = (*self._metrics.named, *_BOUNDING)
        self._trends: dict[str, int] = {}

        self.sources = self._blueprint.times.sources + self._chances()
        self.notes = source_notes(self.sources, study.sample.replicates)
        shifts = any(
            decision.name.rpartition(".")[2] not in ("servers", "queue", "cap") for decision in self.decisions
        )
        holds = {Differentiable: has_gradient(network, study, self._metrics), Staffed: shifts}
        self.withheld = frozenset(capability for capability, held in holds.items() if not held)
        self._when_stuck = self._worst_values()

    def _chances(self) -> list[Source]:
        """Random choices, which make replicates differ as a random time does."""
        stations = [self._network.stations[name] for name in self._monotonicity.visitors]
        names = [f"{s.name}.to" for s in stations if len(s.onward) + s.lets_out > 1]
        names += [f"{s.name}.balk" for s in stations if any(0 < chance < 1 for chance in s.balk or ())]
        return [Source(name, np.array([0.0, 1.0]), resample=True) for name in names]

    def _worst_values(self) -> Floats:
        """The metrics of a design that deadlocks, which must miss every target."""
        study = self._study
        low = {target: c.max is None for target, c in zip(study.targets, study.constraint, strict=False)}
        low |= {
            name: low[study.targets[k]] for k in range(len(study.constraint)) for name in study.windows(k)
        }
        if study.objective:
            low.setdefault(study.targets[-1], study.objective.sense > 0)
        values = [
            0.0 if low.get(name, metric.kind in ("throughput", "wait_level", "service_level")) else np.inf
            for name, metric in self._metrics.named.items()
        ]
        return np.array([*values, 0.0, np.inf, np.inf, np.inf])

    def _values(self, run: Run) -> Floats:
        if is_stuck(self._network, run):
            return self._when_stuck
        if (
            not run.cells[self._metrics.system].any()
            and run.clock["warm_jobs"][0]
            and not self._study.sample.horizon
        ):
            raise InputError("sample.warmup_time leaves no job to measure; lower it, or raise sample.jobs")
        passed = [self._metrics.passed(run, field)[-1] for field in ("passed", "passed_early")]
        return np.append(
            self._metrics.values(run), [*passed, self._metrics.end(run), run.clock["warm_until"][0]]
        )

    def simulate_levels(self, levels: Floats, replicate: int) -> Floats:
        return np.array(
            [self._values(self._blueprint.run(row, replicate, self._metrics.probes)) for row in levels]
        )

    def simulate(self, designs: Floats, replicate: int) -> Floats:
        return self.simulate_levels(designs @ self.coverage.matrix.T, replicate)

    def differentiate(self, design: Floats, replicate: int, metrics: list[str]) -> tuple[Floats, Floats]:
        stations = self._network.station
        arcs = len(stations) * (2 if any(station.queue is not None for station in stations) else 1)
        run = self._blueprint.run(self._staffing.levels(design), replicate, self._metrics.probes, arcs=arcs)
        names = [decision.name for decision in self.decisions]
        slopes = [slopes_of(self._network, self._metrics, run, metric, names) for metric in metrics]
        return self._values(run), np.array(slopes)

    def trend(self, metric: str) -> int:
        if metric not in self._trends:
            known = self._metrics.named.get(metric)
            self._trends[metric] = self._monotonicity.trend(known) if known else 0
        return self._trends[metric]

    def obstacle(self, metric: str) -> str | None:
        return self._monotonicity.why_not(self._metrics.named[metric])

    def bounded(self, metric: str, sense: int) -> bool:
        known, monotonicity = self._metrics.named.get(metric), self._monotonicity
        whole = known is not None and known.kind == "throughput" and monotonicity.is_whole(known)
        return sense == 1 and whole and monotonicity.obstacle is None

    def best_case(self, metric: str, low: Floats, high: Floats) -> float:
        """Throughput after a warm-up: the run ends as at the high corner, and the warm-up as at the low."""
        passed, _, end, _ = high[:, -len(_BOUNDING) :].T
        _, early, _, warm_until = low[:, -len(_BOUNDING) :].T
        with np.errstate(divide="ignore", invalid="ignore"):
            best = (passed - early) / np.maximum(end - warm_until, 0.0)
        return mean(np.where(np.isinf(end), 0.0, np.where(np.isfinite(early) & (best >= 0), best, np.inf)))

    def objection(self) -> str | None:
        """A window that a target is set for, in which jobs arrive and even the largest design has nobody."""
        study, network, staffing = self._study, self._network, self._staffing
        duties = staffing.sizes(staffing.levels(np.array([d.high for d in self.decisions], np.float64)))[0]
        for k, limit in enumerate(study.constraint):
            if limit.within is None or not limit.min:
                continue
            place = str(limit.metric).rpartition(".")[0]
            for source, gap in zip(network.source, self._blueprint.gaps(), strict=True):
                first = source.route[0].station
                for start, end in study.windows(k).values() if place in ("", source.name, first) else ():
                    on_duty = staffing.on_duty(duties, start, end + limit.within)[
                        list(network.stations).index(first)
                    ]
                    closed = not staffing.on_duty(duties, start, end)[list(network.stations).index(first)]
                    hopeless = not on_duty or (closed and limit.within < limit.min * (end - start))
                    if hopeless and self._arrives(gap, start, end):
                        return (
                            f"constraint[{k + 1}]: nobody is on duty at {first} from {start:g} to {end:g}, "
                            f"when {source.name} can arrive; add a shift that covers it, or a rate of 0"
                        )
        return None

    def _arrives(self, gap: Source | None, start: float, end: float) -> bool:
        cycle, horizon = self.coverage.cycle, self._study.sample.horizon or np.inf
        if gap is None or start >= horizon:
            return False
        if isinstance(gap.time, Profile):
            edges = np.cumsum(gap.time.lengths)
            moments = np.linspace(start, min(end, horizon), 101)[1:-1] % edges[-1]
            return bool(gap.time.expected[np.searchsorted(edges, moments, "right")].any())
        if gap.random and not isinstance(gap.time, Days):
            return True
        moments = np.cumsum(gap.draw(gap.rows or 10_000, 0, 0))
        return bool(((moments <= horizon) & (start <= moments % cycle) & (moments % cycle < end)).any())

    def describe(self, design: Floats, replicate: int) -> Description:
        run = self._blueprint.run(self._staffing.levels(design), replicate, self._describer.probes)
        return self._describer.describe(run)

    def exposure(self, design: Floats) -> Exposure:
        blueprint, times, found = self._blueprint, self._blueprint.times.sources, Exposure()
        run = blueprint.run(self._staffing.levels(design), 0, self._metrics.probes)
        length, expected = self._metrics.end(run), run.sources["created"].astype(np.float64)
        for k, gap in enumerate(blueprint.gaps()):
            if gap and gap.random and expected[k] < 3:
                expected[k] = gap.chance_within(length)
        visits = expected @ self._describer.visits()
        for k, station in enumerate(self._network.station):
            own = (blueprint.steps["station"] == k) & (visits > 0) & (blueprint.steps["service"] != NONE)
            spent = [
                (times[t], float(n))
                for t, n in zip(blueprint.steps["service"][own], visits[own], strict=True)
            ]
            work, squares = (sum(count * time.moment(power) for time, count in spent) for power in (1, 2))
            found.rare |= {f"a draw of {time.name}": count for time, count in spent if 1e-6 < count < 1}
            row = blueprint.stations[k]
            for failure, mode in zip(
                station.failure, blueprint.modes[row["first_mode"] : row["end_mode"]], strict=True
            ):
                name = f"{station.name}.{failure.name}"
                spent.append(
                    found.add_failure(name, times[mode["uptime"]], times[mode["repair"]], work, squares)
                )
            found.times.append(spent)
        for name, metric in self._metrics.named.items():
            is_share = metric.kind in RATIOS and RATIOS[metric.kind][1]
            found.ranges[name] = 0.0, 1.0 if is_share else np.inf
            if is_share:
                cell = run.cells[self._metrics.probes.cell[metric.probe] + metric.window]
                arrivals = cell[: ABANDONED + 1].sum()
                found.steps[name] = 1 / arrivals if arrivals else 0.0
            elif metric.kind in RATIOS:
                found.waits.add(name)
        return found

    def log(self, design: Floats, replicate: int) -> dict[str, Any]:
        """A row for each visit to a station, in order of arrival."""
        run = self._blueprint.run(self._staffing.levels(design), replicate, self._metrics.probes, logged=True)
        rows = run.log[: run.clock["logged"][0]]
        rows = rows[np.argsort(rows["arrival"], kind="stable")]
        return {
            "class": np.array([source.name for source in self._network.source])[rows["source"]],
            "job": rows["number"] + 1,
            "station": np.array(list(self._network.stations))[rows["station"]],
            **{name: rows[name].copy() for name in ("arrival", "start", "end", "departure")},
            "outcome": np.array(OUTCOMES)[rows["outcome"]],
        }

    def warm_up(self) -> None:
        self._blueprint.warm_up(np.ones(len(self.coverage.matrix)), self._metrics.probes)
