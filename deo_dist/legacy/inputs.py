"""What a benchmark's run from before format 3 recorded about its inputs, in today's form."""

from pathlib import PurePath
from typing import Any

from deo_dist.inputs.tables import leaves
from deo_dist.legacy.studies import as_stored
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.identity import Described, described, limits_of
from deo_dist.study.schema import Study

_OF_THE_METHOD = ("method", "options", "confidence", "tolerance")


def recorded_parts(child: RunFolder) -> Described:
    """Return the inputs that a run from before format 3 recorded.

    Those releases did not record all the code that a run used, so some `code.*` keys may be missing.
    """
    info, settings = child.info, child.info["settings"]
    table = as_stored(Study(**child.table()), child).table()
    study: dict[str, Any] = {
        key: info["sha256"].get(value, PurePath(value).name) if key.endswith(".file") else value
        for key, value in leaves(table)
        if key not in ("name", "sample.seed", "simulator.file")
    }
    method = dict(leaves({key: settings.get(key) for key in _OF_THE_METHOD}))
    package = settings["method"].partition(":")[0].partition(".")[0] if ":" in settings["method"] else None
    simulator = table.get("simulator", {}).get("function", "").partition(":")[0].partition(".")[0]
    for file, digest in info["sha256"].items():
        if file.endswith(".py"):
            steps = PurePath(file).parts[-1 - info.get("code", {}).get(file, 0) :]
            code = {"/".join(steps): digest} | info.get("modules", {}).get(file, {})
            is_method = steps[0].removesuffix(".py") == package
            if is_method:
                method |= {f"code.{name}": each for name, each in code.items()}
            if simulator and (package == simulator or not is_method):
                study |= {f"simulator.code.{name}": each for name, each in code.items()}
    return described({"study": study, "method": method, "limits": limits_of({"gap": 0.0} | settings)})
