"""The results of the commands other than `solve` and `simulate`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from deo_dist.runs.result import Record, frame

if TYPE_CHECKING:
    import polars as pl


@dataclass(kw_only=True, repr=False)
class Benchmark(Record):
    """The result of `bench`: the tables of a benchmark. A dry run fills only `by_run` and `runs`."""

    verdict: list[str] = field(default_factory=list)
    """The conclusions from the tables, in a few sentences."""
    by_run: list[dict[str, Any]]
    """A row for each run."""
    by_method: list[dict[str, Any]] = field(default_factory=list)
    """A row for each method in each case, summarising its runs."""
    paired: list[dict[str, Any]] = field(default_factory=list)
    """Paired comparisons of the methods on the same seeds."""
    by_checkpoint: list[dict[str, Any]] = field(default_factory=list)
    """Each run's answer at each checkpoint, on fresh replicates."""
    friedman: list[dict[str, Any]] = field(default_factory=list)
    """Each method's mean rank across the cases, with Friedman's test."""
    pairwise: list[dict[str, Any]] = field(default_factory=list)
    """Each pair of methods across the cases, with Holm's correction."""
    by_setting: list[dict[str, Any]] = field(default_factory=list)
    """A row for each setting of each method that has `tune_on`."""
    errors: list[str] = field(default_factory=list)
    """A message for each run that beat a bound proven on its sample, which indicates a fault."""
    mlflow_link: str | None = None
    """A link to MLflow's chart of the runs' bounds."""

    @property
    def exit_code(self) -> int:
        """The command's exit code: 1 if there are `errors` or every run failed, and otherwise 0."""
        return int(bool(self.errors) or (bool(self.by_run) and all(run.get("error") for run in self.by_run)))

    @property
    def runs(self) -> "pl.DataFrame":
        """`by_run` as a Polars data frame."""
        return frame(self.by_run)

    @property
    def summary(self) -> "pl.DataFrame":
        """`by_method` as a Polars data frame."""
        return frame(self.by_method)

    @property
    def comparisons(self) -> "pl.DataFrame":
        """`paired` as a Polars data frame."""
        return frame(self.paired)


@dataclass(kw_only=True, repr=False)
class Bottlenecks(Record):
    """The result of `bottleneck`: rankings by the throughput gained per unit of mean repair time saved."""

    bottleneck: str
    tied: list[str]
    """The machines that cannot be told apart from the bottleneck."""
    bottleneck_mode: str
    tied_modes: list[str]
    arrow_method: list[str]
    """The bottlenecks according to the arrow method, the most severe first."""
    by_machine: list[dict[str, Any]]
    by_mode: list[dict[str, Any]]
    by_stage: list[dict[str, Any]]
    metrics: dict[str, float]
    gain: float | None = None
    by_gain: list[dict[str, Any]] = field(default_factory=list)
    """The smallest cut in each mode's mean repair time that alone gives `gain`, in increasing order."""

    @property
    def machines(self) -> "pl.DataFrame":
        return frame(self.by_machine)

    @property
    def modes(self) -> "pl.DataFrame":
        return frame(self.by_mode)


@dataclass(kw_only=True, repr=False)
class Comparison(Record):
    """The result of `compare`: several designs on the same fresh replicates."""

    designs: list[dict[str, Any]]
    """For each design, its `values`, `cost`, `verdict` (also `by_scenario`) and `most_demand`."""
    rows: list[dict[str, Any]]
    """For each design, scenario and metric, the mean, and the paired difference from the first design."""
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
        """A table with a row for each point and a column for each decision."""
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
    """The largest difference in any event time, for each objective.

    It is None if HiGHS found no optimum, or found another order of events.
    """

    @property
    def exit_code(self) -> int:
        return int(self.equal is False)


@dataclass(kw_only=True, repr=False)
class Validation(Record):
    verdict: str | None
    """The verdict on the worst constraint, or None if the study has no constraints."""
    design: dict[str, Any]
    confidence: float
    replicates: int
    constraints: list[dict[str, Any]]
    metrics: list[dict[str, Any]]
    breaks: list[str] = field(default_factory=list)
    """The constraints on sums, or the budget, that the design violates."""
    cost: float | None = None
    """The cost of the design. Earlier releases did not store it."""
    tested_run: str = ""
    """The folder of the run whose design was tested, if `out` named another folder. Otherwise it is empty."""

    @property
    def table(self) -> "pl.DataFrame":
        return frame(self.constraints)


@dataclass(kw_only=True, repr=False)
class Verification(Record):
    valid: bool
    reason: str
    """What was proven, or else the first flaw that was found."""
    checked: list[str] = field(default_factory=list)
    """The fields of result.json that were found to be right."""
    unchecked: list[str] = field(default_factory=list)
    """The fields of result.json that cannot be recomputed."""
    conclusive: bool = True
    """False if the check could not be carried out, so that the proof is neither confirmed nor refuted."""
    compared: str | None = None
    """What was checked against a second simulator, if the model has one."""

    @property
    def exit_code(self) -> int:
        return 0 if self.valid else 1 if self.conclusive else 4


@dataclass(kw_only=True, repr=False)
class Fit(Record):
    """A study that was fitted to a log, and how its simulated figures compare with the log's."""

    study: str
    """The path of the study file that was written."""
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
    """The reasons why the log has too little data for a verdict."""
    held_out: list[dict[str, Any]] = field(default_factory=list)
    """Like `by_station`, but comparing the log's later part with a study fitted to its earlier part."""
    targets: list[str] = field(default_factory=list)
    """The log's own figures, each beside the study's."""
    by_time: list[dict[str, Any]] = field(default_factory=list)
    """For each fitted time, equally spaced quantiles of the log's values and of the study's."""
    network: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    """The tables from a simulation of the study, from which a report draws the network."""

    def __post_init__(self) -> None:
        self.verdict = self.verdict or ("disagrees" if self.disagreements else "agrees")

    @property
    def stations(self) -> "pl.DataFrame":
        return frame(self.by_station)

    @property
    def hours(self) -> "pl.DataFrame":
        return frame(self.by_hour)
