"""`deo mpr`: one simulation as a mathematical program, and the check that the two agree."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from deo_dist.arrays import Floats, Ints
from deo_dist.commands.session import placement, read_study, session
from deo_dist.commands.simulate import given_values, pin
from deo_dist.errors import InputError
from deo_dist.milp import Program
from deo_dist.models.base import Model
from deo_dist.models.events.kernel import EVENT
from deo_dist.models.events.model import EventModel
from deo_dist.models.events.program import add_steps
from deo_dist.models.line.model import LineModel
from deo_dist.models.line.program import add_events
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.result import Record
from deo_dist.runs.storage import write_file
from deo_dist.runtime.tasks import prepare
from deo_dist.study.files import AnyPath
from deo_dist.study.schema import Study

MOST_ROWS = 2_000_000
_FORMATS = (".lp", ".mps")


@dataclass(kw_only=True)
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


@dataclass(frozen=True)
class _Built:
    times: Ints
    expected: Floats
    senses: dict[str, int]
    ones: Ints
    """The binaries that are 1 if the events come in the simulation's order."""
    notes: list[str]


def mpr(
    study: Study | AnyPath,
    design: Mapping[str, float] | None = None,
    *,
    file: AnyPath | None = None,
    check: bool = False,
    jobs: int | None = None,
    time_limit: float = 600,
    seed: int | None = None,
    out: AnyPath | None = None,
    track: bool = True,
) -> Representation:
    """Write the first replicate of one design to `file`, .lp or .mps; by default, in the run's folder."""
    if file and Path(file).suffix.lower() not in _FORMATS:
        raise InputError(f"--file should end in .lp or .mps, got {str(file)!r}")
    study, source = read_study(study, seed)
    study = study if jobs is None else study.with_sample(jobs=jobs, warmup=0)
    problem, chosen = pin(study, given_values(study, design, None, None))
    asked: list[Callable[[], bool]] = []

    def stopping() -> bool:
        return any(is_requested() for is_requested in asked)

    program = Program(stopping, named=True, mip_feasibility_tolerance=1e-9, primal_feasibility_tolerance=1e-9)
    built = _build(program, problem.model, np.array(chosen, np.float64))
    program.set_costs(built.times, 1)
    settings = {"design": problem.named(chosen), "check": check}
    folder = RunFolder.create(out, "mpr", problem.study.table(), source, settings=settings)
    with session(folder, placement(0, None), track) as current:
        asked.append(current.interruption.is_requested)
        path = Path(file or folder.path / "model.lp")
        write_file(path, program.written(path.suffix.lower()))
        deadline = time.monotonic() + time_limit
        result = Representation(
            file=str(path),
            design=problem.named(chosen),
            rows=program.row_count,
            columns=program.column_count,
            event_times=len(built.times),
            simulations=1,
            seconds={},
            notes=problem.model.notes + built.notes,
        )
        for name, sense in built.senses.items() if check else ():
            program.set_costs(built.times, sense)
            solution = program.solve(deadline - time.monotonic())
            result.differences[name] = None
            if not solution.finished:
                result.stopped = "interrupted" if stopping() else "time limit"
            elif solution.values is not None and (solution.values[built.ones] > 0.5).all():
                result.differences[name] = float(np.abs(solution.values[built.times] - built.expected).max())
        if check:
            allowed = 1e-7 * (1 + built.expected.max())
            result.equal = all(gap is not None and gap <= allowed for gap in result.differences.values())
        return current.conclude(result)


def _require_small(rows: int, what: str) -> None:
    if rows > MOST_ROWS:
        raise InputError(
            f"the program for {what} would have about {rows:,} rows, and the limit is {MOST_ROWS:,}; "
            "lower sample.jobs, or pass --jobs"
        )


def _build(program: Program, model: Model, design: Floats) -> _Built:
    if isinstance(model, EventModel):
        prepare(model, 1)
        tally = model.run(design, 0)
        steps, slots = int(tally.executed.sum()), int((tally.scheduled + 1)[model.net.timed].sum())
        _require_small(
            steps * (9 * slots + 3 * len(model.conditions) + 10 * len(model.names)), f"{steps:,} events"
        )
        tally = model.run(design, 0, traced=True)
        program.highs.setOptionValue("presolve", "off")  # propagation alone solves it, many times faster
        # The simulation gives only sizes: the steps, one delay more than it used, and how close times come.
        delays = {e: model.delays(e, tally.scheduled[e] + 1, 0) for e in model.net.timed.tolist()}
        moments = np.unique(np.concatenate([[0.0], tally.times, tally.due[np.isfinite(tally.due)]]))
        gaps = np.diff(moments)
        margin = float(gaps[gaps > 1e-12 * moments[-1]].min(initial=1.0)) / 2
        found = add_steps(program, model, design, delays, steps, margin)
        order = found.executes[tally.steps[:, EVENT], np.arange(steps)]
        return _Built(found.times, tally.times, {"minimised": 1, "maximised": -1}, order, [])
    if not isinstance(model, LineModel):
        raise InputError("mpr needs [events], or a [line] without `reduce`")
    _require_small(4 * model.sample.jobs * len(model.names), f"{model.sample.jobs:,} jobs")
    history = model.history(design, 0)
    events = add_events(program, history.path, history.layout, history.sources)
    notes = ["With parallel servers, the order in which jobs finish is taken from the simulation."]
    times, expected = (
        np.append(events.starts, events.departures),
        np.append(history.starts, history.departures),
    )
    return _Built(
        times, expected, {"minimised": 1}, times[:0], notes * bool(history.layout.servers.max() > 1)
    )
