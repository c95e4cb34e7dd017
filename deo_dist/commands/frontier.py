"""`deo frontier`: cost against target, or the objective against budget."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from deo_dist.errors import InputError
from deo_dist.inputs.loading import pinned
from deo_dist.inputs.section import parse
from deo_dist.methods.base import AnyMethod, named
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.records import Frontier
from deo_dist.runs.tracking import Tracker
from deo_dist.solving.frontier import Sweep, at_target, frontier_in, varies_budget
from deo_dist.solving.history import Progress
from deo_dist.solving.session import AnyStudy, Session, placement, read_study, session
from deo_dist.solving.settings import Settings
from deo_dist.solving.spec import RunSpec
from deo_dist.study.files import AnyPath
from deo_dist.words import counted


class _Default(int):
    """A default that can be told apart from the same number when a caller gives it."""


_NOT_GIVEN = _Default(1)


@pinned()
def frontier(
    study: AnyStudy,
    *,
    targets: Sequence[float] | None = None,
    points: int = 10,
    constraint: int | None = _NOT_GIVEN,
    method: AnyMethod = "deo",
    options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    max_simulations: int | None = None,
    max_replications: int | None = None,
    gap: float = 0.0,
    confidence: float | None = None,
    tolerance: float | None = None,
    simulator: Callable[..., Any] | None = None,
    workers: int | None = None,
    address: str | None = None,
    change: Mapping[str, Any] | None = None,
    seed: int | None = None,
    out: AnyPath | None = None,
    track: bool = True,
    progress: Callable[[Progress], None] | None = None,
) -> Frontier:
    """Solve a study for each of several targets or budgets.

    The limits on time, simulations and replications apply to each point separately. The arguments that are
    not listed here are as in `solve`.

    Args:
        study: A `Study`, the path of a study file, or a dict.
        targets: The values to solve for. They are budgets if the study has a budget and `constraint` is not
            given, and otherwise values of the constraint's limit.
        points: The number of points if `targets` is not given. They are spread over the range that the
            designs can reach.
        constraint: The constraint whose limit varies, counted from 1. If it is given, any budget stays fixed.
    """
    given = {
        "time_limit": time_limit,
        "max_simulations": max_simulations,
        "max_replications": max_replications,
        "gap": gap,
        "confidence": confidence,
        "tolerance": tolerance,
    }
    name, options = named(method, options)
    settings = parse(Settings, given | {"method": name, "options": options})
    listed = None if targets is None else tuple(targets)
    chosen = (
        {}
        if constraint is None or constraint is _NOT_GIVEN
        else {"constraint": constraint, "keeps_budget": True}
    )
    sweep = parse(Sweep, {"targets": listed, "points": points} | chosen)
    where = placement(workers, address)
    study, source = read_study(study, seed, simulator, change=change)
    spec = RunSpec.of(study, settings.for_study(study))
    problem = spec.problem
    if constraint == 1 and not problem.limits:  # earlier releases had this default, and varied the budget
        sweep = sweep.model_copy(update={"keeps_budget": False})
    if not varies_budget(problem, sweep) and sweep.constraint > len(study.constraint):
        raise InputError(f"--constraint: the study has only {counted(len(study.constraint), 'constraint')}")
    if not varies_budget(problem, sweep) and study.constraint[sweep.constraint - 1].sum:
        raise InputError(f"--constraint: number {sweep.constraint} is on a sum; choose one on a metric")
    if not varies_budget(problem, sweep) and study.is_percentile(study.targets[sweep.constraint - 1]):
        raise InputError(
            "a frontier cannot vary the limit on a percentile. Make the percentile the objective and vary "
            "the budget, or write the target as a level and vary its `min`"
        )
    for target in sweep.targets or ():
        at_target(problem, sweep, target)
    recorded = spec.recorded() | sweep.model_dump() | {"workers": workers}
    folder = RunFolder.create(out, "frontier", study.table(), source, settings=recorded, track=track)
    with session(folder, where, Tracker(track)) as current:
        return with_report(current, frontier_in(current, spec, sweep, progress))


def with_report(current: Session, found: Frontier) -> Frontier:
    from deo_dist.report.evidence import with_verdicts
    from deo_dist.report.page import write_page
    from deo_dist.runs.tables import write_table

    if found.points:
        found.run_dir = str(current.folder.path)
        write_table(current.folder.path, "frontier", with_verdicts(found).rows)
    return current.conclude(found, write_page)
