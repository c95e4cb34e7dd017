"""The copy of the user's code in a run folder, and finding a stored run's inputs again."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from deo_dist.errors import InputError, MissingInputError
from deo_dist.inputs.bundle import CHANGED, digest, mirrored
from deo_dist.inputs.imports import current_folder, module_in
from deo_dist.inputs.loading import is_forbidden, pins, read, search_in
from deo_dist.runs.identity import Inputs
from deo_dist.runs.storage import write_file, writing

CODE = "code"
USE_THE_COPY = ". With --stored-code, verify, validate and resume use the copy in the run's folder"
_MOST_DATA = 50e6  # the most bytes of declared files to copy, smallest first


def record(inputs: Inputs, folder: Path, *, with_data: bool) -> dict[str, Any]:
    """Copy the user's code into `folder`, and return what run.json says about the inputs."""
    own = [*inputs.simulators, *inputs.methods]
    holders = {file: bundle for bundle in own for file in bundle.digests}
    copied, room = [file for bundle in own for file in bundle.sources], _MOST_DATA * with_data
    for size, file in sorted((file.stat().st_size, file) for file in holders.keys() - set(copied)):
        if with_data and (room := room - size) >= 0:
            copied.append(file)
    top = os.path.commonpath([mirrored(Path(), file).parent for file in holders] or [Path()])
    stored = {str(file): mirrored(Path(), file).relative_to(top).as_posix() for file in sorted(set(copied))}
    for file in set(copied):
        _write(folder / CODE / stored[str(file)], *holders[file].content(file))
    simulated = {file for bundle in (*inputs.simulators, *inputs.data) for file in bundle.digests}
    return {
        "sha256": dict(sorted((str(k), v) for bundle in inputs.bundles for k, v in bundle.digests.items())),
        "code": {str(file): depth for bundle in own for file, depth in bundle.depths.items()},
        "declared": sorted({str(file) for bundle in own for file in bundle.data}),
        "method_only": sorted(str(file) for file in holders if file not in simulated),
        "listing": sorted({name for bundle in inputs.simulators for name in bundle.listing()}),
        "objects": objects_of(inputs),
        "stored": stored,
        "cwd": str(current_folder()),
    }


def objects_of(inputs: Inputs) -> dict[str, list[str]]:
    found: dict[str, set[str]] = {}
    for name, known in (pair for bundle in inputs.bundles for pair in bundle.objects.items()):
        found.setdefault(name, set()).add(known)
    return {name: sorted(digests) for name, digests in found.items()}


def _write(path: Path, content: bytes, mode: int) -> None:
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_file(path, content)
        path.chmod(mode)


def require_recorded(inputs: Inputs, infos: Iterable[dict[str, Any]], *, files: bool = True) -> None:
    """Raise if `inputs` include a file or code that none of the run.json files `infos` has recorded."""
    infos = list(infos)
    if not all("objects" in info for info in infos):  # releases before format 3 recorded less
        return
    listed = {name for bundle in inputs.simulators for name in bundle.listing()}
    recorded = {name for info in infos for name in info["listing"]}
    for name in sorted(listed ^ recorded) if files else ():
        change, remedy = ("added to", "remove") if name in listed else ("removed from", "restore")
        raise InputError(
            f"{name} was {change} the simulator's files after the run began; {remedy} it, or start a new run"
        )
    known = {(Path(file).name, value) for info in infos for file, value in info["sha256"].items()}
    for file, value in (pair for bundle in inputs.bundles if files for pair in bundle.digests.items()):
        if (file.name, value) not in known:
            raise InputError(
                f"{file} is not a file that the run began with; restore the project, or start a new run"
            )
    for name, values in objects_of(inputs).items():
        before = {value for info in infos for value in info["objects"].get(name, ())}
        if before - set(values) and set(values) - before:
            raise InputError(f"{name} {CHANGED}")


def _places(recorded: Path, folder: Path) -> Iterator[Path]:
    """Yield the places where a recorded file may be now.

    These are its old path, and each tail of that path under the run's folder, its parents and the current
    folder.
    """
    yield folder / recorded
    if recorded.is_absolute():
        folder = folder.resolve()
        for base in dict.fromkeys([folder, *folder.parents, current_folder()]):
            for start in range(1, len(recorded.parts)):
                yield base.joinpath(*recorded.parts[start:])


def find(recorded: str, fingerprint: str, folder: Path, *, is_code: bool = False) -> Path | None:
    """Return the file that a run in `folder` read as `recorded`, or None if there is none by that name.

    Raises an InputError if there are only files with other content.
    """
    changed = None
    for place in _places(Path(recorded), folder):
        with suppress(OSError):  # such as another user's home
            if place.is_file() and not (is_code and is_forbidden(place)):
                if digest(place) == fingerprint:
                    return place.absolute()
                changed = changed or place
    if changed:
        raise InputError(f"{changed} {CHANGED}")
    return None


class Locator:
    """Finds the files that a stored run reads, and rejects any that changed after the run began."""

    def __init__(
        self, folder: Path, info: dict[str, Any], copies: dict[str, Path], scratch: Path | None
    ) -> None:
        """`copies` maps digests to the stored files, which are used only if `scratch` is given."""
        self._folder, self._info, self._copies, self._scratch = folder, info, copies, scratch
        self._moves: dict[Path, Path] = {}
        """The current location of each of the project's folders."""

    def locate(self, *, with_method: bool) -> dict[str, Path]:
        info, code = self._info, self._info.get("code", {})
        files = [file for file in info["sha256"] if with_method or file not in info.get("method_only", ())]
        beside_code = {*code, *info.get("declared", ()), *info.get("modules", ())}
        # Locate modules first, since they show where the project is. An empty __init__.py could belong to any
        # project, so it comes after the other modules.
        files.sort(key=lambda file: (file not in code, file.endswith("__init__.py")))
        found = {file: self._one(file, is_code=file in beside_code or file.endswith(".py")) for file in files}
        for script, modules in info.get(
            "modules", {}
        ).items():  # formats 1 and 2 list a script's imports separately
            for module, fingerprint in modules.items():
                if digest(place := found[script].parent / module) != fingerprint:
                    raise InputError(f"{place} {CHANGED}")
        for file in (file for file in code if file in found):
            search_in(root := found[file].parents[code[file]])
            top = found[file].relative_to(root).parts[0].partition(".")[0]
            pins.record(top, module_in(root, top) or found[file])
        return found

    def _one(self, file: str, *, is_code: bool) -> Path:
        fingerprint = self._info["sha256"][file]
        copy = self._copies.get(fingerprint) if is_code else None
        if self._scratch and is_code and "cwd" in self._info:
            if copy and digest(copy) != fingerprint:
                raise InputError(f"{copy} {CHANGED}")
            source = copy or find(file, fingerprint, self._folder) or self._missing(file, "")
            _write(
                place := mirrored(self._scratch, Path(file)),
                source.read_bytes(),
                source.stat().st_mode & 0o777,
            )
            return place
        hint = USE_THE_COPY if copy else ""
        try:
            found = self._beside_the_others(file) if is_code else None
            if found and digest(found) != fingerprint:
                raise InputError(f"{found} {CHANGED}")
            found = found or find(file, fingerprint, self._folder, is_code=is_code)
        except InputError as error:
            raise InputError(f"{error}{hint}") from None
        if found and is_code:
            old, new = Path(file), found
            while old.name and old.name == new.name:
                old, new = old.parent, new.parent
            self._moves[old] = new
        return found or self._missing(
            file, hint or ("; put it in a folder above the run's" if is_code else "")
        )

    def _beside_the_others(self, file: str) -> Path | None:
        """Return the file's place relative to the code found so far, which is the copy that would run."""
        places = (
            new / Path(file).relative_to(old)
            for old, new in self._moves.items()
            if Path(file).is_relative_to(old)
        )
        return next((place for place in places if place.is_file() and not is_forbidden(place)), None)

    def _missing(self, file: str, hint: str) -> Path:
        if is_forbidden(Path(file)) and Path(file).is_file():
            read(Path(file))  # this raises the error that explains why
        usual = f"; put it in {self._folder}, or in a folder above that"
        raise MissingInputError(f"cannot find {file}, which the run reads{hint or usual}")
