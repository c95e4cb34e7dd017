"""The results of `solve` and `simulate`, and their form in `result.json`."""

from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, Literal, Self

from deo_dist.models.notes import kinds_of, with_kinds
from deo_dist.runs import presentation
from deo_dist.runs.folder import FORMAT

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure

Status = Literal["optimal", "feasible", "infeasible", "unknown"]
SENSES = {-1: "minimize", 1: "maximize"}
TABLES = ("by_stage", "by_class", "by_window", "by_link")


@dataclass(kw_only=True, repr=False)
class Record:
    """The fields and methods that the results of all commands share."""

    simulations: int
    """The number of designs that were simulated."""
    seconds: dict[str, float]
    """The seconds that the run took, in `total` and by activity."""
    notes: list[str] = field(default_factory=list)
    """Warnings and remarks about the result."""
    stopped: str | None = None
    """Why the run ended early, such as "time limit" or "interrupted". It is None if the run finished."""
    run_dir: str = ""
    """The path of the run's folder."""
    mlflow_run_id: str | None = None
    """The id of the run in MLflow, or None if it was not logged."""

    @property
    def exit_code(self) -> int:
        """The exit code of the command."""
        return 0

    def __fspath__(self) -> str:
        """Return the run's folder, so that a result can be used wherever a path is expected."""
        return self.run_dir

    def __repr__(self) -> str:
        return str(presentation.notebook().text(self))

    def _repr_html_(self) -> str:
        return str(presentation.notebook().html(self))

    def plot(self, name: str | None = None) -> "Figure":
        """Return the Matplotlib figure called `name` from the run's report, or by default the first."""
        figure: Figure = presentation.notebook().plot(self, name)
        return figure

    def to_dict(self) -> dict[str, Any]:
        """Return the JSON object that `--json` prints and `result.json` stores."""
        own = [f.name for f in fields(self) if f.name not in Record.__dataclass_fields__]
        stored = {name: getattr(self, name) for name in [*own, *Record.__dataclass_fields__]}
        return {"format": FORMAT} | stored | {"note_kinds": kinds_of(self.notes)}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        """Rebuild a result from the output of `to_dict`."""
        record = cls(**{f.name: stored[f.name] for f in fields(cls) if f.name in stored})
        record.notes = with_kinds(record.notes, stored.get("note_kinds", []))
        return record


def frame(rows: list[dict[str, Any]]) -> "pl.DataFrame":
    import polars as pl

    return pl.DataFrame(rows, infer_schema_length=None, strict=False)


@dataclass(kw_only=True, repr=False)
class Simulation(Record):
    """The result of `simulate`: one design on the study's sample."""

    cost: float | None
    """The cost of the design."""
    design: dict[str, Any] | None
    """The value of each decision, by name. It is None if a solve found no feasible design."""
    metrics: dict[str, float] | None
    """The value of each metric on the study's sample."""
    feasible: bool | None = None
    """Whether the design meets the study's constraints on the sample, or None if that does not apply."""
    by_stage: list[dict[str, Any]] = field(default_factory=list)
    """A row for each stage of a line, or each station and resource of a network."""
    by_class: list[dict[str, Any]] = field(default_factory=list)
    """A row for each source of a network."""
    by_window: list[dict[str, Any]] = field(default_factory=list)
    """A network's staffing, demand and service in each window of the cycle."""
    by_link: list[dict[str, Any]] = field(default_factory=list)
    """The flow of jobs along each link of a network."""

    @property
    def classes(self) -> "pl.DataFrame":
        """`by_class` as a Polars data frame."""
        return frame(self.by_class)

    @property
    def windows(self) -> "pl.DataFrame":
        """`by_window` as a Polars data frame."""
        return frame(self.by_window)

    @property
    def stages(self) -> "pl.DataFrame":
        """`by_stage` as a Polars data frame, with the servers, utilisation, waiting and blocking."""
        return frame(self.by_stage)


@dataclass(kw_only=True, repr=False)
class Result(Simulation):
    """The result of `solve`: the best design that the search found, and what is proven about it."""

    status: Status
    """What is proven on the sample: `optimal`, `feasible`, `infeasible` or `unknown`."""
    method: str
    """The name of the method that ran the search."""
    objective: str
    """The quantity that was optimised and that the bounds refer to: `cost`, or the name of a metric."""
    sense: str = ""
    """The direction of the objective: `minimize` or `maximize`."""
    value: float | None = None
    """The value of the objective at the design."""
    lower_bound: float | None
    """A lower bound on the optimal value of the objective, or None if none is known."""
    upper_bound: float | None
    """An upper bound on the optimal value of the objective, or None if none is known."""
    by_target: list[dict[str, Any]] = field(default_factory=list)
    """A row for each target, with the value that the design reaches."""
    binding_scenario: str | None = None
    """The scenario that keeps the design from being cheaper, if the study has scenarios."""
    by_decision: list[dict[str, Any]] = field(default_factory=list)
    """A row for each decision, with its cost."""
    one_less: list[dict[str, Any]] = field(default_factory=list)
    """The designs with one unit less of a decision, each with its saving and its miss, the closest first."""
    closest_cheaper: dict[str, Any] | None = None
    """The cheaper design that misses by the least, if the cheaper designs are few enough to find it."""
    closest_miss: dict[str, Any] | None = None
    """If no feasible design was found, the closest `design`, its `cost`, and what it `misses` by."""
    verdict: str | None = None
    """The verdict on the true system, from fresh replicates: `meets`, `misses` or `too close to call`."""
    by_limit: list[dict[str, Any]] = field(default_factory=list)
    """A row for each limit, with the estimated true value and the verdict, the worst first."""
    reused: int = 0
    """The number of simulations that were read back from the journal instead of being run again."""
    replications: int = 0
    """The number of replications that the simulations took. A replication is one design on one replicate."""
    intervals: dict[str, list[float]] = field(default_factory=dict)
    """A 95% confidence interval for the design's true value of each target metric."""
    interval_replicates: int = 0
    """The number of fresh replicates behind `intervals`."""
    confirmation: dict[str, Any] | None = None
    """The claim about the true system and its evidence, if `confidence` was given."""
    details: dict[str, Any] = field(default_factory=dict)
    """Further figures about the search, which depend on the method."""
    host: dict[str, str] = field(default_factory=dict)
    """The `name` and `processor` of the machine that ran the search."""

    def __post_init__(self) -> None:
        if not self.sense:  # the first release only maximised metrics, and did not record these
            self.sense = "minimize" if self.objective == "cost" else "maximize"
            self.value = self.cost if self.objective == "cost" else (self.metrics or {}).get(self.objective)

    @property
    def proven_side(self) -> float | None:
        """The bound that no design beats: `lower_bound` when minimising, `upper_bound` when maximising."""
        return self.upper_bound if self.sense == "maximize" else self.lower_bound

    @property
    def exit_code(self) -> int:
        """The command's exit code: 3 for `infeasible`, 4 for `unknown`, and otherwise 0."""
        return {"infeasible": 3, "unknown": 4}.get(self.status, 0)


class Interrupted(KeyboardInterrupt):
    """Raised when Ctrl-C or SIGTERM ends a run. The results so far are saved, and are in `result`."""

    def __init__(self, result: Record) -> None:
        super().__init__()
        self.result = result
