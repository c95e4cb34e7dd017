"""`deo init`: copy a shipped study to start from."""

import itertools
import re
import textwrap
from pathlib import Path

from deo_dist.errors import InputError, suggest
from deo_dist.inputs.tables import leaves
from deo_dist.runs.storage import write_file, writing
from deo_dist.study.files import read_toml

_FROM_PAPERS = r"experiments/(approximate|downtime|exact)-|servers/(norm|exp)-|buffers/(ste|ter|two)"


def _shipped() -> Path:
    package = Path(__file__).parent.parent
    clone = package.parent / "studies"
    return clone if (clone / "quickstart.toml").exists() else package / "examples"


def examples() -> dict[str, Path]:
    """Return the shipped studies, experiments and logs, keyed by their paths without the extension."""
    root = _shipped()
    paths = sorted([*root.rglob("*.toml"), *root.rglob("*-log.csv")])
    return {path.relative_to(root).with_suffix("").as_posix(): path for path in paths}


def described() -> dict[str, dict[str, str]]:
    """Return the first sentence of each example, grouped under headings."""
    found: dict[str, dict[str, str]] = {
        title: {} for title in ("Studies and logs", "Benchmarks", "From the papers")
    }
    for name, path in examples().items():
        lines = path.read_text(encoding="utf-8", errors="replace").splitlines()
        comment = " ".join(
            line.lstrip("# ") for line in itertools.takewhile(lambda each: each[:1] == "#", lines)
        )
        sentence = re.split(r"(?<=[.?])\s+(?=[A-Zd])", comment)[0] or "A made-up event log, for `deo fit`."
        title = "Benchmarks" if "suite" in name or name.startswith("experiments/") else "Studies and logs"
        if re.match(_FROM_PAPERS, name):
            title = "From the papers"
        found[title][name] = textwrap.shorten(sentence, 100, placeholder=" ...")
    return found


def init(example: str, folder: Path) -> list[Path]:
    """Copy `example` and the files that it names into `folder`. The first path returned is the study."""
    known = examples()
    matches = [path for name, path in known.items() if example.removesuffix(".toml") in (name, path.stem)]
    if len(matches) != 1:
        raise InputError(f"unknown example {example!r}; {suggest(example, known)}")
    sources = list(dict.fromkeys(_with_companions(matches[0])))
    targets = [folder / source.relative_to(matches[0].parent) for source in sources]
    for source, target in zip(sources, targets, strict=True):
        if target.exists() and (source == sources[0] or target.read_bytes() != source.read_bytes()):
            raise InputError(f"{target} exists already; move it, or give another folder with --into")
    for source, target in zip(sources, targets, strict=True):
        with writing(target.parent):
            target.parent.mkdir(parents=True, exist_ok=True)
        write_file(target, source.read_bytes())
    return targets


def _with_companions(path: Path) -> list[Path]:
    found = [path]
    if path.suffix == ".toml":
        for _, value in leaves(read_toml(path)):
            if isinstance(value, str):
                companion = path.parent / (f"{value.partition(':')[0]}.py" if ":" in value else value)
                if companion.is_file() and companion not in found:
                    found += _with_companions(companion)
    return found
