"""`deo mpr`: one simulation as a mathematical program, and the check that the two agree."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from deo_dist.errors import InputError
from deo_dist.inputs.loading import pinned
from deo_dist.models.capabilities import RunProgram
from deo_dist.numerics.arrays import Floats
from deo_dist.numerics.milp import Program
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.records import Representation
from deo_dist.runs.storage import write_file
from deo_dist.runs.tracking import Tracker
from deo_dist.runtime.budget import Reason
from deo_dist.runtime.tasks import prepare
from deo_dist.solving.designs import given_values, pin
from deo_dist.solving.session import AnyStudy, placement, read_study, session
from deo_dist.study.files import AnyPath

_FORMATS = (".lp", ".mps")


@pinned()
def mpr(
    study: AnyStudy,
    design: Mapping[str, float] | None = None,
    *,
    file: AnyPath | None = None,
    check: bool = False,
    jobs: int | None = None,
    time_limit: float = 600,
    change: Mapping[str, Any] | None = None,
    seed: int | None = None,
    out: AnyPath | None = None,
    track: bool = True,
) -> Representation:
    """Write the first replicate of one design as a mathematical program.

    Args:
        study: A `Study`, the path of a study file, or a dict.
        design: The values of the decisions, by name.
        file: The .lp or .mps file to write. The default is model.lp in the run's folder.
        check: If true, solve the program with HiGHS and compare its event times with the simulation's.
        jobs: A number of jobs that replaces the study's, to shorten the run.
        time_limit: The seconds that the check may take.
        change: Fields of the study to set, by their dotted paths.
        seed: A seed that replaces the study's.
        out: The run's folder. By default a new one is made under runs/.
        track: Whether to log the run to MLflow.
    """
    if file and Path(file).suffix.lower() not in _FORMATS:
        raise InputError(f"--file should end in .lp or .mps, got {str(file)!r}")
    study, source = read_study(study, seed, change=change)
    study = study if jobs is None else study.with_sample(jobs=jobs, warmup=0, warmup_time=None)
    problem, chosen = pin(study, given_values(study, design, None, None))
    if not (model := problem.model.offers(RunProgram)):
        raise InputError("mpr needs [events], or a [line] without `reduce`")
    prepare(problem.model, 1)
    values, program = np.array(chosen, np.float64), Program(named=True, scaled=False)
    built = model.add_run(program, values)
    program.set_costs(built.times, 1)
    settings = {"design": problem.named(chosen), "check": check}
    folder = RunFolder.create(out, "mpr", problem.study.table(), source, settings=settings)
    with session(folder, placement(0, None), Tracker(track)) as current:
        path = Path(file or folder.path / "model.lp")
        write_file(path, program.written(path.suffix.lower()))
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
        if check:
            _check(result, model, values, time_limit, current.interruption.is_requested)
        return current.conclude(result)


def _check(
    result: Representation, model: RunProgram, design: Floats, seconds: float, interrupted: Callable[[], bool]
) -> None:
    """Solve the same program, scaled, and note in `result` how its times compare with the simulation's."""
    deadline = time.monotonic() + seconds
    program = Program(interrupted, mip_feasibility_tolerance=1e-9, primal_feasibility_tolerance=1e-9)
    built = model.add_run(program, design)
    for name, sense in built.senses.items():
        program.set_costs(built.times, sense / built.unit)
        solution = program.solve(deadline - time.monotonic())
        result.differences[name] = None
        if not solution.finished:
            result.stopped = Reason.INTERRUPTED if interrupted() else Reason.TIME
        elif solution.values is not None and (solution.values[built.order] > 0.5).all():
            result.differences[name] = float(np.abs(solution.values[built.times] - built.expected).max())
    allowed = 1e-7 * (built.unit + built.expected.max())
    result.equal = all(gap is not None and gap <= allowed for gap in result.differences.values())
