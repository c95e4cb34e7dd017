"""`deo solve`: find the best design."""

from collections.abc import Callable, Mapping
from typing import Any

from deo_dist.methods.base import AnyMethod, named
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.result import Result
from deo_dist.section import parse
from deo_dist.solving.run import Progress
from deo_dist.solving.session import placement, read_study, session
from deo_dist.solving.settings import Settings
from deo_dist.solving.solve import set_up, solve_in
from deo_dist.study.files import AnyPath
from deo_dist.study.schema import Study


def solve(
    study: Study | AnyPath,
    *,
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
    seed: int | None = None,
    out: AnyPath | None = None,
    track: bool = True,
    progress: Callable[[Progress], None] | None = None,
) -> Result:
    """Find the best design of `study`. The arguments are those of `deo solve`; see docs/python.md."""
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
    where = placement(workers, address)
    study, source = read_study(study, seed, simulator)
    settings = settings.for_study(study)
    problem, chosen = set_up(study, settings)
    recorded = settings.model_dump() | {"options": chosen.model_dump(mode="json"), "workers": workers}
    folder = RunFolder.create(out, "solve", study.table(), source, settings=recorded, track=track)
    with session(folder, where, track) as current:
        allowance = settings.allowance(current.interruption.is_requested)
        return solve_in(current, problem, chosen, settings, allowance, progress)
