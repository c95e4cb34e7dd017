"""Counts and lists, written as they are in an English sentence."""

from collections.abc import Sequence


def counted(count: float, noun: str, plural: str | None = None) -> str:
    """Return the count with its noun, as in "1 row" and "1,200 rows".

    `plural` is for a noun that does not just add an s, or for a phrase with a verb, such as "rows were".
    """
    number = f"{round(count):,}" if count == round(count) else f"{count:.3g}"
    return f"{number} {noun if number == '1' else plural or noun + 's'}"


def in_words(items: Sequence[str], most: int | None = None) -> str:
    """Return the items as "a, b and c". Those beyond the first `most` are only counted."""
    shown = [*items[:most], *[f"{len(items) - most:,} more"] * (len(items) > most)] if most else list(items)
    return " and ".join([", ".join(shown[:-1]), shown[-1]]) if len(shown) > 1 else "".join(shown)
