"""The rare events and heavy tails in a study that a few replicates of a design could miss."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from deo_dist.data.profile import Days
from deo_dist.statistics.constants import (
    FEWEST_FOR_A_TEST,
    NEGLIGIBLE_CHANCE,
    NEGLIGIBLE_DELAY,
    OUTLIER_SHARE,
    SELDOM,
)
from deo_dist.statistics.sizes import outlier_chance
from deo_dist.study.metric_names import in_scenario
from deo_dist.study.sampling import Source


@dataclass
class TailRisk:
    """The rare events and heavy tails that a few replicates of one design could miss."""

    rare: dict[str, float] = field(default_factory=dict)
    """The expected count per run of each event that matters and that a run may lack."""
    times: list[list[tuple[Source, float]]] = field(default_factory=list)
    """For each place where jobs are delayed, its sources of times and the number of draws in a run."""
    waits: set[str] = field(default_factory=set)
    """The metrics that grow with the square of a long time, as a mean wait does."""
    steps: dict[str, float] = field(default_factory=dict)
    """For a metric that counts events, how much one more event adds to it in a run."""
    shares: set[str] = field(default_factory=set)
    """The metrics that are shares of their counts of jobs."""
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The lowest and highest possible value of each metric."""
    empty: set[str] = field(default_factory=set)
    """The metrics whose count of jobs is 0 in every run."""
    closures: dict[str, float] = field(default_factory=dict)
    """For a mean time, how long a job may be stranded with nobody on duty."""
    shrinks: dict[str, float] = field(default_factory=dict)
    """For a rate, the share by which a run's value falls if one job is stranded."""
    batch: int = 1
    """The most jobs that arrive together."""
    deadlock: str | None = None
    """How a run could end in a deadlock, or None if it cannot."""
    draws: dict[str, float] = field(default_factory=dict)
    """How often a run draws each source, by name. `cover` takes a source that is missing as drawn once."""
    repairs: set[str] = field(default_factory=set)
    """The names of the repair times whose failures are already listed in `rare`."""
    fewest_draws: float = math.inf
    """The smallest number of draws per run, among the random sources that matter."""

    def add_failure(
        self, name: str, uptime: Source, repair: Source, work: float, squares: float
    ) -> tuple[Source, float]:
        """Record a failure mode, and return its entry for `times`.

        `work` is the sum of the service times in a run, and `squares` is the sum of their squares.
        """
        failures = max(uptime.chance_within(work), work / (uptime.moment(1) or 1) - 1)
        matters = failures * repair.moment(2) > NEGLIGIBLE_DELAY * squares
        self.draws |= {uptime.name: failures + 1 if matters else 0.0, repair.name: failures}
        if uptime.random and matters:
            self.rare[f"the failure {name}"] = failures
            self.repairs.add(repair.name)
        return repair, failures

    def add_scenario(self, other: "TailRisk", scenario: str) -> None:
        """Add the risks of one scenario, under the names that its metrics and inputs have there."""
        for by_name in ("rare", "steps", "ranges", "closures", "shrinks", "draws"):
            own = getattr(other, by_name)
            getattr(self, by_name).update({in_scenario(name, scenario): own[name] for name in own})
        for names in ("waits", "shares", "empty", "repairs"):
            getattr(self, names).update(in_scenario(name, scenario) for name in getattr(other, names))
        self.times += [
            [(replace(source, name=in_scenario(source.name, scenario)), count) for source, count in place]
            for place in other.times
        ]
        self.batch, self.deadlock = max(self.batch, other.batch), self.deadlock or other.deadlock

    def cover(self, sources: Sequence[Source]) -> None:
        """Look for rare events in every source that the model draws from, so that none can be left out."""
        squares: dict[str, float] = {}  # for each duration, the sum of all squares at its place in a run
        for place in self.times:
            total = sum(self.draws.get(time.name, count) * time.moment(2) for time, count in place)
            squares |= {time.name: total for time, _ in place}
        for source in sources:
            count, is_duration = self.draws.get(source.name, 1.0), source.name in squares
            if isinstance(source.time, Days):  # whole days are drawn, and not single arrivals
                count = math.ceil(count * source.time.mean_gap / source.time.length - 1e-9)
            if count < NEGLIGIBLE_CHANCE or (
                is_duration and count * source.moment(2) <= NEGLIGIBLE_DELAY * squares[source.name]
            ):
                continue
            if is_duration and count < SELDOM and source.name not in self.repairs:
                self.rare.setdefault(f"a draw of {source.name}", count)
            if source.random:
                self.fewest_draws = min(self.fewest_draws, count)
            values = source.time.relative_sizes if isinstance(source.time, Days) else source.resampled
            share = 0.0 if count < FEWEST_FOR_A_TEST and not is_duration else OUTLIER_SHARE
            if values is not None and (chance := outlier_chance(values, share)) and count * chance < 1:
                self.rare[f"an extreme value of {source.name}"] = count * chance
