"""Optimise queueing and production systems by simulation, with a proof on the sample.

The names here are the public interface. They load on first use, which keeps `deo --help` quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

_HOMES = {
    "DeoError": "errors",
    "InputError": "errors",
    "Interrupted": "runs.result",
    "Method": "methods.base",
    "Progress": "commands.run",
    "Result": "runs.result",
    "Search": "methods.search",
    "Simulation": "runs.result",
    "Study": "study.schema",
    "load_study": "study.files",
    "ray_session": "runtime.cluster",
    "simulate": "commands.simulate",
    "solve": "commands.solve",
    "verify": "commands.verify",
}

if TYPE_CHECKING:
    from deo_dist.commands.run import Progress as Progress
    from deo_dist.commands.simulate import simulate as simulate
    from deo_dist.commands.solve import solve as solve
    from deo_dist.commands.verify import verify as verify
    from deo_dist.errors import DeoError as DeoError
    from deo_dist.errors import InputError as InputError
    from deo_dist.methods.base import Method as Method
    from deo_dist.methods.search import Search as Search
    from deo_dist.runs.result import Interrupted as Interrupted
    from deo_dist.runs.result import Result as Result
    from deo_dist.runs.result import Simulation as Simulation
    from deo_dist.runtime.cluster import ray_session as ray_session
    from deo_dist.study.files import load_study as load_study
    from deo_dist.study.schema import Study as Study
else:
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'deo_dist' has no attribute {name!r}")
        return getattr(import_module(f"deo_dist.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
