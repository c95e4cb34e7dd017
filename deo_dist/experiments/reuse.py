"""Copying finished runs with the same identity from other benchmarks."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from deo_dist.errors import InputError
from deo_dist.experiments.plan import PlannedRun
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.identity import described, differences, in_brief
from deo_dist.runs.mirror import run_files
from deo_dist.runs.storage import read_json, write_file, write_json, writing
from deo_dist.solving.children import is_over
from deo_dist.study.files import AnyPath

UNDECIDED = "they are reused only if the chosen setting has earlier runs"
_PARTS = ("study", "seed", "method", "limits")


@dataclass(frozen=True)
class Earlier:
    """A run of an earlier benchmark. `source` is that benchmark's path as the user gave it."""

    source: str
    folder: RunFolder

    @property
    def is_finished(self) -> bool:
        try:
            return is_over(self.folder.result())
        except InputError:  # its result is damaged, so the run is done again
            return False

    def copy_into(self, child: RunFolder) -> None:
        """Copy the results. `child` keeps its own record of the inputs, which has this machine's paths."""
        info = self.folder.info
        made_by = {key: info[key] for key in ("versions", "git", "borrowed") if key in info}
        _copy_results(self.folder, child)
        child.annotate(made_by | {"reused_from": self.source, "origin": info.get("origin", info["id"])})
        _copy_json(self.folder, child, "result.json")  # last, since it marks the run as finished


def _copy_results(source: RunFolder, target: RunFolder) -> None:
    for path in [*run_files(source.path), source.path / "packages.txt"]:
        name = path.relative_to(source.path)
        is_input = path.name in ("run.json", "study.toml") or path.suffix == ".npy"
        if name.parts[0] == "runs" or is_input or not path.is_file():
            continue
        if path.name == "validation.json":
            _copy_json(source, target, path.name)
        elif path.name != "result.json":
            with writing(target.path):
                (target.path / name).parent.mkdir(exist_ok=True)
                write_file(target.path / name, path.read_bytes())
    for nested in source.children():  # `--confidence` solves the study's own sample in a run of its own
        own = target.open_nested(int(nested.path.name), nested.info["title"], nested.info["settings"])
        _copy_results(nested, own)
        if nested.result():
            _copy_json(nested, own, "result.json")


def _copy_json(source: RunFolder, target: RunFolder, name: str) -> None:
    stored: dict[str, Any] = read_json(source.path / name) | {"run_dir": target.shown, "mlflow_run_id": None}
    if (claim := stored.get("confirmation")) and claim.get("sample_run"):
        claim["sample_run"] = str(Path(target.shown, "runs", Path(claim["sample_run"]).name))
    write_json(target.path / name, stored)


class Reusable:
    """The runs in some benchmarks' folders. Nothing in those folders is executed or changed."""

    def __init__(self, sources: Sequence[AnyPath]) -> None:
        self._by_identity: dict[str, list[Earlier]] = defaultdict(list)
        self._by_label: dict[tuple[str, str | None], list[Earlier]] = defaultdict(list)
        self._by_inputs: dict[tuple[str, ...], Earlier] = {}
        self.notes: list[str] = []
        for source in (str(Path(each)) for each in sources):
            (folder := RunFolder(source)).require("bench")
            if "identity" not in folder.info and not folder.extensions():
                self.notes.append(f"{source} is from an earlier release, so none of its runs can be reused.")
            for child in folder.children():
                run, info = Earlier(source, child), child.info
                self._by_identity[info.get("identity", "")].append(run)
                self._by_label[info["settings"]["label"], info.get("case")].append(run)
                if "fingerprints" in info:
                    self._by_inputs.setdefault(tuple(info["fingerprints"][part] for part in _PARTS), run)

    def match(self, run: PlannedRun) -> Earlier | None:
        alike = self._by_identity.get(run.inputs.identity("solve"), [])
        return next((each for each in alike if each.is_finished), None)

    def columns(self, run: PlannedRun) -> dict[str, str | None]:
        """Return what a dry run says about reusing this run."""
        earlier = self.match(run)
        return {
            "reused_from": earlier.source if earlier else None,
            "why_not": None if earlier else self._why_not(run),
        }

    def _why_not(self, run: PlannedRun) -> str:
        """Say why no earlier run matches, by comparing `run` with the closest one."""
        own, parts = run.inputs.fingerprints(), described(run.inputs.parts)
        if same := self._by_inputs.get(tuple(own[part] for part in _PARTS)):
            info = same.folder.info
            if info["fingerprints"]["deo_dist"] != own["deo_dist"] or "continued_by" in info:
                return f"{same.source} ran it with another version of deo-dist"
            if "undeclared" in info:
                return (
                    f"its simulator read {next(iter(info['undeclared']))}, which the study does not declare"
                )
            if "raised_limits" in info:
                return f"{same.source} resumed it with higher limits"
            return f"it failed or is unfinished in {same.source}"
        namesakes = self._by_label.get((run.label, run.case)) or self._by_label.get((run.label, None), [])
        if not namesakes:
            return "no earlier run has this method and case"
        if not (recorded := [each for each in namesakes if "parts" in each.folder.info]):
            return f"{namesakes[0].source} is from an earlier release, whose runs have no identity"

        def unlike(other: Earlier) -> list[str]:
            return [part for part in _PARTS if other.folder.info["fingerprints"][part] != own[part]]

        if not (on_the_seed := [each for each in recorded if "seed" not in unlike(each)]):
            return "no earlier run has this seed"
        repeat = run.settings.repeat
        if not (alike := [each for each in on_the_seed if each.folder.info["settings"]["repeat"] == repeat]):
            return "no earlier run has this repeat"
        closest = min(alike, key=lambda each: len(unlike(each)))
        found = [
            each
            for part in unlike(closest)
            for each in differences(closest.folder.info["parts"][part], parts[part])
        ]
        return f"{closest.source} has {in_brief(found) or 'other inputs'}"
