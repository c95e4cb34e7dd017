"""What a run returns, and `result.json`."""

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
    """What every command that simulates reports."""

    simulations: int
    seconds: dict[str, float]
    notes: list[str] = field(default_factory=list)
    stopped: str | None = None
    """Why the run ended early; see `allowance.Reason`."""
    run_dir: str = ""
    mlflow_run_id: str | None = None

    @property
    def exit_code(self) -> int:
        return 0

    def __fspath__(self) -> str:
        """So a result serves wherever its folder does."""
        return self.run_dir

    def __repr__(self) -> str:
        return str(presentation.notebook().text(self))

    def _repr_html_(self) -> str:
        return str(presentation.notebook().html(self))

    def plot(self, name: str | None = None) -> "Figure":
        """A Matplotlib figure from the run's report: the first, or the one of that `name`."""
        figure: Figure = presentation.notebook().plot(self, name)
        return figure

    def to_dict(self) -> dict[str, Any]:
        """The JSON object of `--json` and `result.json`."""
        own = [f.name for f in fields(self) if f.name not in Record.__dataclass_fields__]
        stored = {name: getattr(self, name) for name in [*own, *Record.__dataclass_fields__]}
        return {"format": FORMAT} | stored | {"note_kinds": kinds_of(self.notes)}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        record = cls(**{f.name: stored[f.name] for f in fields(cls) if f.name in stored})
        record.notes = with_kinds(record.notes, stored.get("note_kinds", []))
        return record


def frame(rows: list[dict[str, Any]]) -> "pl.DataFrame":
    import polars as pl

    return pl.DataFrame(rows, infer_schema_length=None, strict=False)


@dataclass(kw_only=True, repr=False)
class Simulation(Record):
    """One design on the study's sample."""

    cost: float | None
    design: dict[str, Any] | None
    metrics: dict[str, float] | None
    feasible: bool | None = None
    by_stage: list[dict[str, Any]] = field(default_factory=list)
    """A row for each stage of a line, or each station and resource of a network."""
    by_class: list[dict[str, Any]] = field(default_factory=list)
    by_window: list[dict[str, Any]] = field(default_factory=list)
    by_link: list[dict[str, Any]] = field(default_factory=list)

    @property
    def classes(self) -> "pl.DataFrame":
        """A network's results for each source."""
        return frame(self.by_class)

    @property
    def windows(self) -> "pl.DataFrame":
        """A network's staffing, demand and service through the cycle."""
        return frame(self.by_window)

    @property
    def stages(self) -> "pl.DataFrame":
        """Servers, utilisation, waiting and blocking by stage."""
        return frame(self.by_stage)


@dataclass(kw_only=True, repr=False)
class Result(Simulation):
    """The best design that a search found, and what is proven about it."""

    status: Status
    method: str
    objective: str
    """`cost`, or the metric that was optimised. The bounds are on this."""
    sense: str = ""
    """`minimize` or `maximize`."""
    value: float | None = None
    """The objective's, at the design."""
    lower_bound: float | None
    upper_bound: float | None
    by_target: list[dict[str, Any]] = field(default_factory=list)
    by_decision: list[dict[str, Any]] = field(default_factory=list)
    """What each decision costs."""
    one_less: list[dict[str, Any]] = field(default_factory=list)
    """For the designs with a unit less of one decision: what each saves and misses by, the closest first."""
    closest_cheaper: dict[str, Any] | None = None
    """The same for the closest of all cheaper designs, where those are few enough to tell."""
    closest_miss: dict[str, Any] | None = None
    """If no feasible design was found: the closest `design`, its `cost`, and what it `misses` by."""
    verdict: str | None = None
    """On the true system, from fresh replicates: `meets`, `misses` or `too close to call`."""
    by_limit: list[dict[str, Any]] = field(default_factory=list)
    """Each limit's true value and verdict, the worst first."""
    reused: int = 0
    replications: int = 0
    """The runs of one design on one replicate that `simulations` took."""
    intervals: dict[str, list[float]] = field(default_factory=dict)
    """For each metric of the targets, limits for the design's true value at 95%."""
    interval_replicates: int = 0
    """The fresh replicates that those are from."""
    confirmation: dict[str, Any] | None = None
    """What fresh replicates showed, if a confidence was asked for."""
    details: dict[str, Any] = field(default_factory=dict)
    host: dict[str, str] = field(default_factory=dict)
    """The `name` and `processor` of the machine that ran the search."""

    def __post_init__(self) -> None:
        if not self.sense:  # the first release only maximised metrics, and did not record these
            self.sense = "minimize" if self.objective == "cost" else "maximize"
            self.value = self.cost if self.objective == "cost" else (self.metrics or {}).get(self.objective)

    @property
    def proven_side(self) -> float | None:
        """The bound that no design beats."""
        return self.upper_bound if self.sense == "maximize" else self.lower_bound

    @property
    def exit_code(self) -> int:
        return {"infeasible": 3, "unknown": 4}.get(self.status, 0)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended a run. What it had found is saved, and is in `result`."""

    def __init__(self, result: Record) -> None:
        super().__init__()
        self.result = result
