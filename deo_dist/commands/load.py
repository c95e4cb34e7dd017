"""`deo.load`: a stored run, as its command returned it."""

from deo_dist.errors import InputError
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.records import Benchmark, Bottlenecks, Comparison, Fit, Frontier, Representation
from deo_dist.runs.result import Record, Result, Simulation
from deo_dist.study.files import AnyPath

_KINDS: dict[str, type[Record]] = {
    "solve": Result,
    "simulate": Simulation,
    "bench": Benchmark,
    "bottleneck": Bottlenecks,
    "frontier": Frontier,
    "mpr": Representation,
    "fit": Fit,
    "compare": Comparison,
}


def load(run: AnyPath) -> Record:
    """Return the result that is stored in the folder `run`, without running anything.

    The result has the type that its command returned, such as `Result` for `solve`.
    """
    folder = RunFolder(run)
    if (stored := folder.result()) is None:
        raise InputError(f"{folder.path} has no result yet; finish the run with `deo resume`")
    if stored.get("error"):
        raise InputError(f"{folder.path} has no result, since the run failed: {stored['error']}")
    try:
        return _KINDS[folder.info["command"]].from_dict(stored | {"run_dir": str(folder.path)})
    except TypeError as error:
        raise InputError(f"{folder.path / 'result.json'} is damaged: {error}") from None
