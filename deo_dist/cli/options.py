"""The options that commands share, and the parsing of those that hold lists."""

import tomllib
from datetime import date, time
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from deo_dist.errors import InputError

_RUNNING = "Running"

StudyFile = Annotated[Path, Argument(metavar="STUDY", help="A study file (TOML), or simopt:PROBLEM.")]
Folder = Annotated[Path, Argument(metavar="DIR", help="A run's folder.")]
Workers = Annotated[
    int | None,
    Option(
        help="Ray actors; 0 runs in this process, without Ray.",
        show_default="one a core",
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
    bool, Option("--stored-code", help="Execute the copy of the simulator and method in the run's folder.")
]
Untracked = Annotated[bool, Option("--no-track", hidden=True)]  # accepted where nothing is tracked anyway
Json = Annotated[
    bool, Option("--json", help="Print one JSON object and nothing else.", rich_help_panel=_RUNNING)
]
Method = Annotated[str, Option(help="A built-in method, module:Class, or simopt:SOLVER.")]
MethodOptions = Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="An option of the method.")]
Gap = Annotated[float, Option(metavar="G", help="Stop when the bounds are this close; 0.01 is 1%.")]
Confidence = Annotated[
    float | None,
    Option(metavar="P", help="Confirm the design for the true system, and bound the true optimum; try 0.95."),
]
Tolerance = Annotated[
    float | None,
    Option(
        metavar="T",
        help="With --confidence: go on until the true gap is this small, in the objective's unit.",
    ),
]
TimeLimit = Annotated[float | None, Option(metavar="S", help="Stop searching after this many seconds.")]
MaxSimulations = Annotated[int | None, Option(metavar="N", help="Stop after simulating this many designs.")]
MaxReplications = Annotated[
    int | None, Option(metavar="N", help="Stop after this many runs of one design on one replicate.")
]
Servers = Annotated[str | None, Option(metavar="6,7,7", help="Servers at each stage.")]
Buffers = Annotated[str | None, Option(metavar="5,5", help="Places after each stage but the last.")]
Set = Annotated[
    list[str] | None, Option("--set", metavar="NAME=VALUE", help="One value, such as s2.servers=7.")
]
Change = Annotated[
    list[str] | None, Option(metavar="KEY=VALUE", help="Set a field of the study, such as demand=1.1.")
]
LogColumn = Annotated[
    str | None,
    Option(
        metavar="COLUMN",
        help="A name, or a number from 1.",
        rich_help_panel="Columns that it cannot recognise",
    ),
]


def number_list(flag: str, text: str | None, kind: type = int) -> list[Any] | None:
    try:
        return None if text is None else [kind(part) for part in text.split(",")]
    except ValueError:
        what = "whole numbers" if kind is int else "numbers"
        raise InputError(f"{flag} should be {what} with commas between, got {text!r}") from None


def assignments(flag: str, pairs: list[str] | None) -> dict[str, Any]:
    """NAME=VALUE pairs. A value is read as TOML if it can be, and else as text."""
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
