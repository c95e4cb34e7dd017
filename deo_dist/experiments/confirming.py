"""`--confidence` as one run of a benchmark.

Its solves need folders, and a runner shares none with the driver. So they go into a temporary one, and a run
that loses its worker begins again.
"""

import tempfile
from pathlib import Path
from typing import Any

from deo_dist.methods.base import Method
from deo_dist.problem import Problem
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.result import Result
from deo_dist.runs.storage import read_json
from deo_dist.runs.tracking import Tracker
from deo_dist.runtime.budget import Allowance
from deo_dist.runtime.host import processor_seconds
from deo_dist.runtime.tasks import Pool
from deo_dist.solving.confidence.confirm import confirm
from deo_dist.solving.run import Progress, Records
from deo_dist.solving.series import Inside
from deo_dist.solving.settings import Settings


def confirm_apart(
    problem: Problem, method: Method, settings: Settings, allowance: Allowance, history: Records, pool: Pool
) -> tuple[Result, dict[str, dict[str, Any]]]:
    """The result and its evidence. Its history has one point: no design counts until it is confirmed."""
    began, elsewhere = processor_seconds(), pool.processor_seconds
    with tempfile.TemporaryDirectory(prefix="deo") as name:
        folder = RunFolder.create(Path(name), "solve", problem.study.table(), settings=settings.model_dump())
        with folder.held():
            result = confirm(Inside(folder, Tracker(False)), pool, problem, method, settings, allowance, None)
        paths = (folder.path / file for file in ("certificate.json", "confirmation.json"))
        evidence = {path.name: read_json(path) for path in paths if path.exists()}
    assert result.confirmation
    result.confirmation["sample_run"] = None
    result.seconds["processor"] = processor_seconds() - began + pool.processor_seconds - elsewhere
    bounds = (result.value, result.upper_bound) if problem.sense > 0 else (result.lower_bound, result.value)
    work = result.replications, result.seconds["processor"]
    history.append(vars(Progress(result.seconds["search"], result.simulations, *bounds, *work)))
    return result, evidence
