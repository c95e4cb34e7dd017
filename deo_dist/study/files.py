"""Reading and writing study files."""

import codecs
import json
import os
import re
import tomllib
from os import PathLike
from pathlib import Path
from typing import Any

from deo_dist.errors import InputError
from deo_dist.inputs.imports import tidy
from deo_dist.inputs.tables import leaves, transformed
from deo_dist.study.schema import Study

AnyPath = str | PathLike[str]


def is_simopt(path: AnyPath) -> bool:
    return str(path).startswith("simopt:")


def simopt_table(name: AnyPath) -> dict[str, Any]:
    from deo_dist.study.simopt import table_of

    return table_of(str(name).removeprefix("simopt:"))


def load_study(path: AnyPath) -> Study:
    """Load a study from a file, or by a name such as `simopt:SAN-1`. Data paths are relative to the file."""
    if is_simopt(path):
        return Study(**simopt_table(path))
    path = Path(path)
    table = {"name": path.stem[:100]} | read_toml(path)
    try:
        return Study(**anchored(table, path.parent))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_toml(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        table = _parsed(raw.decode("utf-16" if wide else "utf-8-sig"))
        if (
            max((name.count(".") for name, _ in leaves(transformed(table, lambda v: v or 0))), default=0)
            > 100
        ):
            raise RecursionError  # a later step would overflow the stack
        return table
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a study") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        cause = ""
        if b"\0" in raw and not wide:
            cause = "; it looks like UTF-16 with no byte-order mark, so save it as UTF-8"
        elif re.search("[\u2018\u2019\u201c\u201d]", raw.decode(errors="ignore")):
            cause = "; it has curly quotes, where TOML needs straight ones"
        elif "\u00a0".encode() in raw:
            cause = "; it has no-break spaces, where TOML needs plain ones"
        raise InputError(f"{path} is not valid TOML: {error}{cause}") from None


def _parsed(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        # In a double-quoted string, most backslashes of a Windows path are invalid escapes.
        paths = r'\b(file|study|extends)\s*=\s*"[^"\n]*"'
        return tomllib.loads(
            re.sub(paths, lambda path: re.sub(r"\\+", "/", path[0]), re.sub("\r+\n?", "\n", text))
        )


def located(folder: Path, file: str) -> Path:
    """Resolve `file` against `folder`. Windows paths work, even if TOML has read a \\t in one as a tab."""
    slashed = re.sub(r"\\+", "/", re.sub(r"[\t\n\r\b\f]", lambda escape: json.dumps(escape[0])[1:-1], file))
    return tidy(folder / (file if os.path.lexists(folder / file) else slashed))


def anchored(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return `table` with absolute paths for all data files and user modules."""

    def anchor(value: Any) -> Any:
        if isinstance(value, dict) and isinstance(value.get("function"), str) and "file" not in value:
            module = value["function"].partition(":")[0].replace(".", "/")
            sources = [
                name for name in (f"{module}.py", f"{module}/__init__.py") if (folder / name).is_file()
            ]
            value = value | {"file": sources[0]} if sources and module[:1] != "/" else value
        if isinstance(value, dict) and isinstance(simulator := value.get("simulator"), dict):
            files = simulator.get("files")
            if isinstance(files, list | tuple) and all(isinstance(file, str | PathLike) for file in files):
                value = value | {
                    "simulator": simulator | {"files": [str(located(folder, str(f))) for f in files]}
                }
        if isinstance(value, dict) and isinstance(value.get("file"), str):
            return value | {"file": str(located(folder, value["file"]))}
        return value

    changed: dict[str, Any] = transformed(table, anchor)
    return changed


def inline_toml(value: Any) -> str:
    """Return `value` as TOML on a single line, which tomli_w cannot do."""
    if isinstance(value, dict):
        keys = [key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else inline_toml(key) for key in value]
        return (
            "{ "
            + ", ".join(f"{k} = {inline_toml(v)}" for k, v in zip(keys, value.values(), strict=True))
            + " }"
        )
    if isinstance(value, list):
        return f"[{', '.join(map(inline_toml, value))}]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
