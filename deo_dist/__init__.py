"""Optimise queueing and production systems by simulation, with a proof on the sample.

The names here are the public interface. They load on first use, which keeps `deo --help` quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from deo_dist.runs import presentation as _presentation

__version__ = "0.4.0"


def _notebook() -> Any:
    from deo_dist.report import notebook  # slow to import, so it loads only when a result is shown

    return notebook


_presentation.notebook = _notebook

_HOMES = {
    "Benchmark": "runs.records",
    "DeoError": "errors",
    "InputError": "errors",
    "Interrupted": "runs.result",
    "Method": "methods.base",
    "Progress": "solving.history",
    "Result": "runs.result",
    "Search": "methods.search",
    "Simulation": "runs.result",
    "Study": "study.schema",
    "bench": "commands.bench",
    "bottleneck": "commands.bottleneck",
    "compare": "commands.compare",
    "fit": "commands.fit",
    "frontier": "commands.frontier",
    "inspect": "commands.inspect",
    "load": "commands.load",
    "load_study": "study.files",
    "mpr": "commands.mpr",
    "ray_session": "runtime.cluster",
    "resume": "commands.resume",
    "simulate": "commands.simulate",
    "solve": "commands.solve",
    "upload": "commands.resume",
    "validate": "commands.validate",
    "verify": "commands.verify",
    "write_report": "commands.report",
}

if TYPE_CHECKING:
    from deo_dist import parts as parts
    from deo_dist.commands.bench import bench as bench
    from deo_dist.commands.bottleneck import bottleneck as bottleneck
    from deo_dist.commands.compare import compare as compare
    from deo_dist.commands.fit import fit as fit
    from deo_dist.commands.frontier import frontier as frontier
    from deo_dist.commands.inspect import inspect as inspect
    from deo_dist.commands.load import load as load
    from deo_dist.commands.mpr import mpr as mpr
    from deo_dist.commands.report import write_report as write_report
    from deo_dist.commands.resume import resume as resume
    from deo_dist.commands.resume import upload as upload
    from deo_dist.commands.simulate import simulate as simulate
    from deo_dist.commands.solve import solve as solve
    from deo_dist.commands.validate import validate as validate
    from deo_dist.commands.verify import verify as verify
    from deo_dist.errors import DeoError as DeoError
    from deo_dist.errors import InputError as InputError
    from deo_dist.methods.base import Method as Method
    from deo_dist.methods.search import Search as Search
    from deo_dist.runs.records import Benchmark as Benchmark
    from deo_dist.runs.result import Interrupted as Interrupted
    from deo_dist.runs.result import Result as Result
    from deo_dist.runs.result import Simulation as Simulation
    from deo_dist.runtime.cluster import ray_session as ray_session
    from deo_dist.solving.history import Progress as Progress
    from deo_dist.study.files import load_study as load_study
    from deo_dist.study.schema import Study as Study
else:
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> Any:
        if name == "parts":
            return import_module("deo_dist.parts")
        if name not in _HOMES:
            raise AttributeError(f"module 'deo_dist' has no attribute {name!r}")
        return getattr(import_module(f"deo_dist.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
