"""`deo methods` and `deo schema`: list the available methods and the keys of a study."""

import inspect
from typing import Any

from deo_dist.methods.base import BUILT_IN, find_method
from deo_dist.study.files import inline_toml
from deo_dist.study.schema import Study

_SUMMARIES = {
    "deo": "The default: a proof where one is possible, and otherwise a search.",
    "deo-paper": "Exact cuts, as published.",
    "benders-approx": "Approximate cuts, as published.",
    "enumeration": "Every design, in order of cost.",
    "aha-ps1": "Adaptive hyperbox with a penalty; a reconstruction.",
    "greedy": "Add the best unit, then drop and swap.",
    "erlang-c": "Erlang C for each period, covered by the cheapest shifts.",
    "r-spline": "Local search on ever larger samples.",
    "ocba": "Optimal computing budget allocation.",
    "kn": "Kim and Nelson's selection of the best.",
    "random": "Designs drawn uniformly at random.",
    "nomad": "Mesh adaptive direct search. Needs the extra `nomad`.",
    "optuna": "A constrained sampler. Needs the extra `optuna`.",
    "milp": "Simulation and decisions as one program, for small lines.",
    "time-buffer": "Time-buffer bounds, then `deo`.",
    "benders-paper": "Downtime: add one cut, then solve the master again.",
    "benders-lp": "Downtime, with cuts from the duals of the event LP.",
    "continuous-improvement": "Downtime: improve the bottleneck a step at a time.",
}


def methods() -> list[dict[str, str]]:
    """Return each built-in method, with its options and their defaults."""
    rows = []
    for name in BUILT_IN:
        defaults = find_method(name)().model_dump(mode="json", by_alias=True)
        options = [key if value is None else f"{key}={inline_toml(value)}" for key, value in defaults.items()]
        rows.append({"method": name, "summary": _SUMMARIES[name], "options": " ".join(options)})
    return rows


def schema() -> dict[str, Any]:
    """Return the JSON Schema of a study file. It omits the checks that involve several keys."""
    found = Study.model_json_schema()
    found["description"] = inspect.cleandoc(Study.__doc__ or "").splitlines()[0]
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **_as_written(found)}


def _as_written(part: Any) -> Any:
    """Adapt a part of the schema to TOML: allow a study's short forms, and drop null defaults."""
    if isinstance(part, list):
        return [_as_written(item) for item in part]
    if not isinstance(part, dict):
        return part
    part = {
        "anyOf" if key == "oneOf" else key: _as_written(value)
        for key, value in part.items()
        if not (key == "default" and value is None)
    }
    if part.get("type") == "number":  # a time may be "20s" or "06:00"
        return {"anyOf": [part, {"type": "string", "pattern": r"^\d"}]}
    if part.get("type") == "array" and "items" in part:  # a list of one may be written as its item
        return {"anyOf": [part, part["items"]]}
    if part.get("title") in ("Step", "To"):  # a station's name alone
        return {"anyOf": [part, {"type": "string"}]}
    return part
