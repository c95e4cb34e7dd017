"""`--confidence` as one run of a benchmark.

Its solves need folders, and a runner shares none with the driver. So they go into a temporary one, and a run
that loses its worker begins again.
"""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from deo_dist.allowance import Allowance
from deo_dist.methods.base import Method
from deo_dist.problem import Problem
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.result import Result
from deo_dist.runs.storage import read_json
from deo_dist.runs.tracking import Tracker
from deo_dist.runtime.host import processor_seconds
from deo_dist.runtime.tasks import Pool
from deo_dist.solving.confirm import confirm
from deo_dist.solving.run import Progress, Records
from deo_dist.solving.settings import Settings


@dataclass
class _Scratch:
    folder: RunFolder
    tracker: Tracker


def confirm_apart(
    problem: Problem, method: Method, settings: Settings, allowance: Allowance, history: Records, pool: Pool
) -> tuple[Result, dict[str, Any] | None]:
    """The result and any certificate. Its history has one point: no design counts until it is confirmed."""
    began, elsewhere = processor_seconds(), pool.processor_seconds
    with tempfile.TemporaryDirectory(prefix="deo") as name:
        folder = RunFolder.create(Path(name), "solve", problem.study.table(), settings=settings.model_dump())
        with folder.held():
            result = confirm(
                _Scratch(folder, Tracker(False)), pool, problem, method, settings, allowance, None
            )
        path = folder.path / "certificate.json"
        certificate = read_json(path) if path.exists() else None
    assert result.confirmation
    result.confirmation["sample_run"] = None
    result.seconds["processor"] = processor_seconds() - began + pool.processor_seconds - elsewhere
    bounds = (result.value, result.upper_bound) if problem.sense > 0 else (result.lower_bound, result.value)
    work = result.replications, result.seconds["processor"]
    history.append(vars(Progress(result.seconds["search"], result.simulations, *bounds, *work)))
    return result, certificate
