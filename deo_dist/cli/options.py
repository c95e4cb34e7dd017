"""The options that commands share, and the parsing of options that hold lists."""

import tomllib
from datetime import date, time
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from deo_dist.errors import InputError

_RUNNING = "Running"

RowFilters = Annotated[
    list[str] | None, Option(metavar="COLUMN=VALUE", help="Keep only the rows that match.")
]
ReadingOptions = Annotated[
    list[str] | None, Option(metavar="NAME=VALUE", help="A setting for reading the file, as in a study.")
]
StudyFile = Annotated[Path, Argument(metavar="STUDY", help="A study file (TOML), or simopt:PROBLEM.")]
Folder = Annotated[Path, Argument(metavar="DIR", help="A run's folder.")]
Workers = Annotated[
    int | None,
    Option(
        help="The number of Ray actors. With 0, everything runs in this process, without Ray.",
        show_default="one per core",
        rich_help_panel=_RUNNING,
    ),
]
Address = Annotated[
    str | None,
    Option(help="An existing Ray cluster, as HOST:PORT; or set RAY_ADDRESS.", rich_help_panel=_RUNNING),
]
Seed = Annotated[int | None, Option(help="Replaces the study's seed.", rich_help_panel=_RUNNING)]
Out = Annotated[
    Path | None,
    Option(help="The run's folder.", show_default="a new one under runs/", rich_help_panel=_RUNNING),
]
NoTrack = Annotated[bool, Option("--no-track", help="Do not log to MLflow.", rich_help_panel=_RUNNING)]
StoredCode = Annotated[
    bool,
    Option(
        "--stored-code", help="Run the copy of the simulator and method that is stored in the run's folder."
    ),
]
Untracked = Annotated[bool, Option("--no-track", hidden=True)]  # accepted where nothing is tracked anyway
Json = Annotated[
    bool, Option("--json", help="Print one JSON object and nothing else.", rich_help_panel=_RUNNING)
]
Method = Annotated[str, Option(help="A built-in method, module:Class, or simopt:SOLVER.")]
MethodOptions = Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="An option of the method.")]
Gap = Annotated[
    float, Option(metavar="G", help="Stop when the relative gap to the bound is this small; 0.01 is 1%.")
]
Confidence = Annotated[
    float | None,
    Option(
        metavar="P",
        help="Confirm the design and bound the optimum of the true system at this confidence, such as 0.95.",
    ),
]
Tolerance = Annotated[
    float | None,
    Option(
        metavar="T",
        help="With --confidence: continue until the true gap is this small, in the objective's unit.",
    ),
]
TimeLimit = Annotated[float | None, Option(metavar="S", help="Stop searching after this many seconds.")]
MaxSimulations = Annotated[int | None, Option(metavar="N", help="Stop after simulating this many designs.")]
MaxReplications = Annotated[
    int | None, Option(metavar="N", help="Stop after this many replications (one design on one replicate).")
]
Servers = Annotated[str | None, Option(metavar="6,7,7", help="The number of servers at each stage.")]
Buffers = Annotated[
    str | None, Option(metavar="5,5", help="The buffer places after each stage but the last.")
]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Set one value of the design, such as s2.servers=7."),
]
Change = Annotated[
    list[str] | None, Option(metavar="KEY=VALUE", help="Set a field of the study, such as demand=1.1.")
]
LogColumn = Annotated[
    str | None,
    Option(
        metavar="COLUMN",
        help="The column's name, or its number from 1.",
        rich_help_panel="Columns, if they are not recognised",
    ),
]


def number_list(flag: str, text: str | None, kind: type = int) -> list[Any] | None:
    try:
        return None if text is None else [kind(part) for part in text.split(",")]
    except ValueError:
        what = "whole numbers" if kind is int else "numbers"
        raise InputError(f"{flag} should be {what} with commas between, got {text!r}") from None


def assignments(flag: str, pairs: list[str] | None) -> dict[str, Any]:
    """Parse NAME=VALUE pairs. A value is read as TOML if possible, and otherwise as text."""
    values = {}
    for pair in pairs or []:
        name, equals, text = pair.rpartition("=") if flag == "--set" else pair.partition("=")
        if not equals:
            raise InputError(f"{flag} should be NAME=VALUE, got {pair!r}")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
            values[name.strip()] = text if isinstance(value, date | time) else value
        except tomllib.TOMLDecodeError:
            values[name.strip()] = text
    return values
