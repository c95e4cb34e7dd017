"""Everything that decides a run's result, and the identity that is computed from it."""

import hashlib
import io
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from deo_dist.inputs.bundle import Bundle, data_bundle, files_in, method_bundle
from deo_dist.inputs.imports import tidy
from deo_dist.inputs.tables import leaves, named_files, transformed
from deo_dist.numerics.arrays import Array
from deo_dist.runtime.provenance import this_release
from deo_dist.study.simulator import by_import_path, simulator_bundle

_LIMITS = ("time_limit", "max_simulations", "max_replications", "gap")
_NO_EFFECT = ("workers", "label", "log", "cpus")
_LONGEST_VALUE = 200

Described = dict[str, dict[str, str]]
"""The parts of a run's inputs as run.json keeps them, with each value as text."""


def hashed(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=repr).encode()).hexdigest()


def array_file(array: Array) -> tuple[bytes, str]:
    """Return the content of the file that stores `array`, and its digest."""
    content = io.BytesIO()
    np.save(content, array)
    return content.getvalue(), hashlib.sha256(content.getvalue()).hexdigest()


def limits_of(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the limits in `settings`. Under a time limit, `cpus` counts too, as it affects progress."""
    cpus = settings.get("cpus", 1) if settings.get("time_limit") else 1
    return {key: settings.get(key) for key in _LIMITS} | ({"cpus": cpus} if cpus > 1 else {})


def as_texts(part: Mapping[str, Any]) -> dict[str, str]:
    """Return each value that is set as text, or its hash if that is long."""
    return {
        key: text if len(text := str(value)) <= _LONGEST_VALUE else hashed(value)
        for key, value in part.items()
        if value is not None
    }


def described(parts: Mapping[str, Mapping[str, Any]]) -> Described:
    return {name: as_texts(part) for name, part in parts.items()}


def differences(before: Mapping[str, str], now: Mapping[str, str], other: str = "this") -> list[str]:
    """Describe how one part of a run's inputs differs from that part of the `other` run, key by key."""
    found = []
    for key in dict.fromkeys([*before, *now]):
        if (old := before.get(key)) == (new := now.get(key)):
            continue
        if re.search("[0-9a-f]{64}", f"{old} {new}"):
            found.append(f"other content in {key.split('code.', 1)[-1]}")
        else:
            found.append(f"{key} = {old} where {other} has {new}")
    return found


def in_brief(found: Sequence[str]) -> str:
    return "; ".join(found[:3]) + (f"; and {len(found) - 3} more" if len(found) > 3 else "")


@dataclass(frozen=True)
class Inputs:
    simulators: Sequence[Bundle]
    methods: Sequence[Bundle]
    data: Sequence[Bundle]
    parts: dict[str, dict[str, Any]]
    """The `study`, `seed`, `method` and `limits`, each by dotted key. A file is represented by its digest."""

    @classmethod
    def of(cls, study: dict[str, Any], settings: Mapping[str, Any]) -> "Inputs":
        simulator = simulator_bundle(study.get("simulator", {}))
        data = data_bundle(named_files(study | {"simulator": {}}))
        data = replace(data, isolated=bool(data.data))
        options = map(Path, named_files(dict(settings.get("options", {}))))
        read = data_bundle(str(file) for file in options if file.is_absolute() and file.is_file())
        method, digests = method_bundle(settings.get("method", "")), data.data | read.data | simulator.digests

        def content(name: str) -> Any:
            if (path := tidy(name)) in digests:
                return digests[path]
            inside = files_in(path) if path in simulator.declared else []
            return {file.relative_to(path).as_posix(): digests.get(file) for file in inside} or name

        def by_content(value: Any) -> Any:
            if isinstance(value, np.ndarray):
                return {"file": array_file(value)[1]}
            if isinstance(value, dict) and isinstance(value.get("file"), str):
                return value | {"file": content(value["file"])}
            return value

        table = {key: value for key, value in study.items() if key != "name"}
        if "simulator" in table:
            own = {key: value for key, value in by_import_path(table["simulator"]).items() if key != "file"}
            files = sorted(([tidy(name).name, content(name)] for name in own.get("files", ())), key=repr)
            table["simulator"] = own | {"files": files, "code": simulator.contents()}
        flat = dict(leaves(transformed(table, by_content)))
        chosen = {key: value for key, value in settings.items() if key not in (*_LIMITS, *_NO_EFFECT)}
        parts = {
            "seed": {"sample.seed": flat.pop("sample.seed", None)},
            "study": flat,
            "method": dict(leaves(transformed(chosen, by_content) | {"code": method.contents()})),
            "limits": limits_of(settings),
        }
        return cls([simulator], [method, read], [data], parts)

    @classmethod
    def together(cls, runs: Sequence["Inputs"]) -> "Inputs":
        """Return the inputs of a benchmark with these runs."""

        def distinct(role: str) -> list[Bundle]:
            return list({id(bundle): bundle for run in runs for bundle in getattr(run, role)}.values())

        identities = {"identities": sorted(run.identity("solve") for run in runs)}
        return cls(distinct("simulators"), distinct("methods"), distinct("data"), {"runs": identities})

    def fingerprints(self) -> dict[str, str]:
        return {name: hashed(part) for name, part in self.parts.items()} | {"deo_dist": this_release()[1]}

    @property
    def method_code(self) -> str:
        """A short hash of the method's code. For a built-in method, that is the source of deo-dist."""
        code = {key: value for key, value in self.parts["method"].items() if key.startswith("code.")}
        return (hashed(code) if code else this_release()[1])[:8]

    def identity(self, command: str) -> str:
        return hashed([command, self.fingerprints()])

    @property
    def bundles(self) -> list[Bundle]:
        return [*self.simulators, *self.methods, *self.data]
