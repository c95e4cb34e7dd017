"""What the commands other than `solve` and `simulate` return."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from deo_dist.runs.result import Record, frame

if TYPE_CHECKING:
    import polars as pl


@dataclass(kw_only=True, repr=False)
class Benchmark(Record):
    """A benchmark's tables. In a dry run, only `runs` is filled."""

    verdict: list[str] = field(default_factory=list)
    """What the tables come to, in a few sentences."""
    by_run: list[dict[str, Any]]
    by_method: list[dict[str, Any]] = field(default_factory=list)
    paired: list[dict[str, Any]] = field(default_factory=list)
    by_checkpoint: list[dict[str, Any]] = field(default_factory=list)
    """Each run's answer at each checkpoint, on fresh replicates."""
    friedman: list[dict[str, Any]] = field(default_factory=list)
    """Each method's mean rank across the cases, with Friedman's test."""
    pairwise: list[dict[str, Any]] = field(default_factory=list)
    """Each pair of methods across the cases, with Holm's correction."""
    by_setting: list[dict[str, Any]] = field(default_factory=list)
    """The settings of each method that has `tune_on`."""
    errors: list[str] = field(default_factory=list)
    """The runs that beat a bound which was proven on their sample."""
    mlflow_link: str | None = None
    """Opens the comparison of its runs' bounds."""

    @property
    def exit_code(self) -> int:
        return int(bool(self.errors) or (bool(self.by_run) and all(run.get("error") for run in self.by_run)))

    @property
    def runs(self) -> "pl.DataFrame":
        return frame(self.by_run)

    @property
    def summary(self) -> "pl.DataFrame":
        return frame(self.by_method)

    @property
    def comparisons(self) -> "pl.DataFrame":
        return frame(self.paired)


@dataclass(kw_only=True, repr=False)
class Bottlenecks(Record):
    """Rankings by the throughput gained for each unit of time taken off the mean repair."""

    bottleneck: str
    tied: list[str]
    """The machines that cannot be told apart from it."""
    bottleneck_mode: str
    tied_modes: list[str]
    arrow_method: list[str]
    """That method's bottlenecks, the most severe first."""
    by_machine: list[dict[str, Any]]
    by_mode: list[dict[str, Any]]
    by_stage: list[dict[str, Any]]
    metrics: dict[str, float]
    gain: float | None = None
    by_gain: list[dict[str, Any]] = field(default_factory=list)
    """The least cut in each mode's mean repair that gives `gain` by itself, the smallest first."""

    @property
    def machines(self) -> "pl.DataFrame":
        return frame(self.by_machine)

    @property
    def modes(self) -> "pl.DataFrame":
        return frame(self.by_mode)


@dataclass(kw_only=True, repr=False)
class Comparison(Record):
    """Several designs on the same fresh replicates."""

    designs: list[dict[str, Any]]
    """For each design, its `values`, `cost` and `verdict`, and the `most_demand` that it can take."""
    rows: list[dict[str, Any]]
    """For each design and metric, the mean, and the paired difference from the first design."""
    confidence: float
    replicates: int

    @property
    def table(self) -> "pl.DataFrame":
        return frame(self.rows)


@dataclass(kw_only=True, repr=False)
class Frontier(Record):
    varied: str
    """`budget`, or the limit that the targets are for, such as `throughput >=`."""
    metric: str
    points: list[dict[str, Any]]
    objective: str | None = None
    reused: int = 0

    @property
    def table(self) -> "pl.DataFrame":
        """A row for each point, with a column for each decision."""
        return frame(self.rows)

    @property
    def rows(self) -> list[dict[str, Any]]:
        return [
            {key: value for key, value in point.items() if key not in ("design", "intervals")}
            | {f"design.{name}": value for name, value in (point["design"] or {}).items()}
            for point in self.points
        ]


@dataclass(kw_only=True, repr=False)
class Representation(Record):
    file: str
    design: dict[str, float]
    rows: int
    columns: int
    event_times: int
    equal: bool | None = None
    """Whether the program's event times are the simulation's; None if that was not checked."""
    differences: dict[str, float | None] = field(default_factory=dict)
    """The largest in any event time, by objective; None if HiGHS found no optimum or another order."""

    @property
    def exit_code(self) -> int:
        return int(self.equal is False)


@dataclass(kw_only=True, repr=False)
class Validation(Record):
    verdict: str | None
    """That of the worst constraint; None if the study has none."""
    design: dict[str, Any]
    confidence: float
    replicates: int
    constraints: list[dict[str, Any]]
    metrics: list[dict[str, Any]]
    breaks: list[str] = field(default_factory=list)
    """The constraints on sums, or the budget, that the design does not keep."""

    @property
    def table(self) -> "pl.DataFrame":
        return frame(self.constraints)


@dataclass(kw_only=True, repr=False)
class Verification(Record):
    valid: bool
    reason: str
    """What was proven, or else the first thing that is wrong."""
    checked: list[str] = field(default_factory=list)
    """The fields of result.json that were found to be right."""
    unchecked: list[str] = field(default_factory=list)
    """Those that cannot be worked out again."""
    conclusive: bool = True
    """False if the check could not be carried out. The proof is then not known to be right, or wrong."""
    compared: str | None = None
    """What a second simulator was run on, if the model has one."""

    @property
    def exit_code(self) -> int:
        return 0 if self.valid else 1 if self.conclusive else 4


@dataclass(kw_only=True, repr=False)
class Fit(Record):
    """A study that was fitted to a log, and how its simulated figures compare with the log's."""

    study: str
    """The file that was written."""
    kind: str
    """`line` or `network`."""
    time_unit: str
    cases: int
    replicates: int
    disagreements: list[str]
    by_station: list[dict[str, Any]]
    by_hour: list[dict[str, Any]]
    verdict: str = ""
    """`agrees`, `disagrees` or `too little data`."""
    lacking: list[str] = field(default_factory=list)
    """Why the log is too little to tell."""
    held_out: list[dict[str, Any]] = field(default_factory=list)
    """As `by_station`, for the log's later part and a study that was fitted to the earlier."""
    targets: list[str] = field(default_factory=list)
    """The log's own figures, each beside the study's."""
    by_time: list[dict[str, Any]] = field(default_factory=list)
    """For each fitted time, equally spaced quantiles of the log's values and of the study's."""
    network: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    """The tables of a simulation of the study."""

    def __post_init__(self) -> None:
        self.verdict = self.verdict or ("disagrees" if self.disagreements else "agrees")

    @property
    def stations(self) -> "pl.DataFrame":
        return frame(self.by_station)

    @property
    def hours(self) -> "pl.DataFrame":
        return frame(self.by_hour)
