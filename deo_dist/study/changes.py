"""Setting the fields of a study by their dotted paths, as `--change` and an experiment's factors do."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from deo_dist.errors import InputError
from deo_dist.inputs.imports import root_of
from deo_dist.inputs.loading import is_module_of
from deo_dist.inputs.tables import transformed
from deo_dist.study.files import anchored
from deo_dist.study.schema import Study

ALSO_FACTORS = ("demand", "design", "scenario")
"""Fields of a study whose names an experiment may also use for its own factors, as earlier releases did."""


def changed(study: Study, change: Mapping[str, Any]) -> Study:
    """Return the study with the fields in `change` set. File paths are relative to the current folder."""
    base, paths = study.given(), dotted(dict(change))
    if study.time_unit and paths.get("time_unit", study.time_unit) != study.time_unit:
        raise InputError("time_unit cannot be changed, since the study's times are in it; edit the study")
    for key, other in (("jobs", "horizon"), ("horizon", "jobs")):  # a sample has one of the two
        if f"sample.{key}" in paths:
            base["sample"].pop(other, None)
    try:
        return Study(**anchored(with_own_module(assigned(base, paths), base), Path.cwd()))
    except InputError as error:
        raise InputError(f"with the change to {', '.join(change)}: {error}") from None


def with_own_module(table: dict[str, Any], base: dict[str, Any]) -> dict[str, Any]:
    """Return `table` with `simulator.file` looked up again, if the change names a different module."""
    before, now = base.get("simulator"), table.get("simulator")
    if not (isinstance(before, dict) and isinstance(now, dict)):
        return table
    if not isinstance(before.get("file"), str) or now.get("file") != before["file"]:
        return table
    module, file = str(before.get("function")).partition(":")[0], Path(before["file"])
    if str(now.get("function")).startswith(f"{module}:") or not (
        file.stem == module or is_module_of(module, file)
    ):
        return table
    del now["file"]
    return table | {"simulator": anchored(now, root_of(module, file))}


def is_field(name: str) -> bool:
    return name.split(".")[0] in Study.model_fields


def dotted(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten nested tables into dotted keys, since TOML reads an unquoted `sample.jobs` as two tables."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        nested = (
            isinstance(value, dict)
            and "." not in key
            and is_field(prefix + key)
            and (prefix or key not in ALSO_FACTORS)
        )
        flat |= dotted(value, f"{prefix}{key}.") if nested else {prefix + key: value}
    return flat


def assigned(study: dict[str, Any], *changes: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of `study` with values set at dotted paths. Lists count from 1; `*` means all items."""

    def put(place: Any, steps: list[str], value: Any, path: str) -> None:
        keys: list[Any] = [steps[0]]
        if isinstance(place, list):
            keys = [k for k in range(len(place)) if steps[0] in ("*", str(k + 1))]
            if not keys:
                raise InputError(f"{path}: expected * or a position from 1 to {len(place)}, got {steps[0]!r}")
        elif not isinstance(place, dict):
            raise InputError(f"{path}: {place!r} is not a table, so it has no {steps[0]!r}")
        for key in keys:
            if len(steps) == 1:
                place[key] = transformed(value, lambda same: same)
            else:
                put(
                    place[key] if isinstance(place, list) else place.setdefault(key, {}),
                    steps[1:],
                    value,
                    path,
                )

    copy: dict[str, Any] = transformed(study, lambda same: same)
    for change in reversed(changes):
        for path, value in dotted(change).items():
            put(copy, path.split("."), value, path)
    return copy
