"""The errors that users are meant to read."""

import difflib
import re
from collections.abc import Iterable


class DeoError(Exception):
    """A run could not be carried out. The command line prints the message and exits 1."""


class InputError(DeoError, ValueError):
    """A study, data file or option is invalid. The command line prints the message and exits 2."""


class MissingInputError(InputError):
    """A required file or module is not available on this machine. It may be valid elsewhere."""


class InUseError(DeoError):
    """Another process is running in the folder."""


class ClusterError(DeoError):
    """The cluster failed, through no fault of the run. The run can be resumed."""


class SimulationError(DeoError):
    """A model raised an exception. The message names the design."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return the end of a message about an unknown `word`: the closest choice, or else all the choices."""
    known = list(choices)
    if close := difflib.get_close_matches(word.lower(), known, n=1):
        return f"did you mean {close[0]!r}?"
    return f"choose from {', '.join(known)}" if known else "there are none"


def in_one_line(error: str) -> str:
    """Return the first line of an error, and if a traceback follows, the exception at its end."""
    first, *rest = [line for line in error.strip().splitlines() if line.strip()]
    raised = [line for line in rest if re.match(r"[\w.]+(Error|Exception|Exit)\b", line)]
    if first.startswith("Traceback") and rest:
        return (raised or rest)[-1]
    return f"{first.partition('Traceback')[0].rstrip(': ')}: {raised[-1]}" if raised else first
