"""A benchmark's tables for a paper. Each file holds one `tabular`, and needs only the package booktabs."""

import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from deo_dist.experiments.across import LEVEL
from deo_dist.experiments.statistics import (
    Row,
    counts_as_meeting,
    grouped,
    held_out,
    is_compared,
    sign,
    summarise,
)
from deo_dist.report.wording import bench_summary
from deo_dist.runs.records import Benchmark
from deo_dist.runs.storage import write_file, writing

_SPECIAL = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    # These would start the argument of the \\ before them.
    **{character: f"{{{character}}}" for character in "[]*"},
    **{"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "Æ": r"\AE{}", "ł": r"\l{}", "Ł": r"\L{}"},
    **{"\u2264": r"$\le$", "\u2265": r"$\ge$", "\u00b1": r"$\pm$", "\u00d7": r"$\times$", "\u00b5": r"$\mu$"},
    **{"\u2013": "{--}", "\u2014": "{---}", "\u2019": "'", "£": r"\pounds{}", "€": r"\texteuro{}"},
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)


def escaped(text: object) -> str:
    plain = re.split("(?<=-)(?=-)", unicodedata.normalize("NFC", str(text)))  # two hyphens would make a dash
    return "{}".join("".join(map(_character, part)) for part in plain)


def _character(character: str) -> str:
    if character in _SPECIAL or character.isascii() or not character.isprintable():
        return _SPECIAL.get(character, character if character.isprintable() else " ")
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    if (
        "\u03b1" <= character <= "\u03c9" and character not in "\u03bf\u03c2"
    ):  # LaTeX has no name for these two
        return f"$\\{unicodedata.name(character).split()[-1].lower().replace('lamda', 'lambda')}$"
    # pdfLaTeX would stop at other characters, so it gets the code point. LuaLaTeX and XeLaTeX get the text.
    return f"{{\\ifdefined\\Umathchar {character}\\else U+{ord(character):04X}\\fi}}"


def _number(value: float | None, digits: int = 4) -> str:
    if value is None or not math.isfinite(value):
        return "--"
    text = f"{value:,.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"
    mantissa, _, exponent = text.replace("-", "$-$", value < 0).partition("e")
    return f"{mantissa}$\\times 10^{{{int(exponent)}}}$" if exponent else mantissa


def _bold(text: str, is_best: bool) -> str:
    return f"{{\\bfseries\\boldmath {text}}}" if is_best else text


def _tabular(about: str, headings: Sequence[str], rows: Sequence[Sequence[str]], names: int = 1) -> str:
    """The first `names` columns hold text."""
    columns = "l" * names + "r" * (len(headings) - names)
    head, *body = (" & ".join(row) + r" \\" for row in [list(map(escaped, headings)), *rows])
    lines = [f"% {about}", f"\\begin{{tabular}}{{{columns}}}", r"\toprule", head, r"\midrule", *body]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _by_case(runs: list[Row], summary: list[Row], column: str, about: str) -> str | None:
    """Return a table of cases by methods. Each figure has the half-width of its 95% interval."""
    if all(row[column] is None for row in summary):
        return None
    methods, own, lines = (
        [method for (method,) in grouped(summary, "method")],
        grouped(runs, "case", "method"),
        [],
    )
    for (case,), rows in grouped(summary, "case").items():
        direction = (
            min(sign(run) for row in rows for run in own[case, row["method"]]) if "value" in column else 1
        )
        # A mean over only some of a method's runs, or over designs that miss, must not win.
        sound = [row for row in rows if all(_is_sound(run, column) for run in own[case, row["method"]])]
        scores = {
            row["method"]: float(f"{direction * row[column]:.9g}")
            for row in (rows if column == "rank" else sound)
            if row[column] is not None and row["rank"]
        }
        cells, best = dict.fromkeys(methods, ""), min(scores.values(), default=math.nan)
        for row in rows:
            text = _with_margin(row[column], row[f"{column}_high"], scores.get(row["method"]) == best)
            cells[row["method"]] = text + r"$^\dagger$" * (row not in sound)
        lines.append([escaped(case), *cells.values()])
    return _tabular(about, ["case", *methods], lines)


def _with_margin(mean: float | None, high: float | None, is_best: bool) -> str:
    """The mean has at least as many decimals as its margin."""
    if not (mean and high and (margin := high - mean) > 1e-9 * abs(mean)):
        return _bold(_number(mean), is_best)
    digits = max(math.floor(math.log10(abs(mean))) - math.floor(math.log10(margin)) + 2, 4)
    return f"{_bold(_number(mean, digits), is_best)} $\\pm$ {_number(margin, 2)}"


def _is_sound(run: Row, column: str) -> bool:
    misses_on_sample = column == "value" and run["status"] == "unknown"
    return (
        run["value"] is not None
        and counts_as_meeting(run)
        and not (run["validation_error"] or misses_on_sample)
    )


def _listed(
    about: str, rows: list[Row], columns: dict[str, str], names: int, bold: str, best: list[bool]
) -> str | None:
    """Return a table of these `columns`, with the column `bold` in bold in the `best` rows."""
    if not rows:
        return None
    if any(row.get("group") for row in rows):
        columns, names = {"group": "group"} | columns, names + 1
    lines = [
        [
            _bold(escaped(row[key] or "") if k < names else _number(row[key], 3), key == bold and is_best)
            for k, key in enumerate(columns)
        ]
        for row, is_best in zip(rows, best, strict=True)
    ]
    return _tabular(about, list(columns.values()), lines, names)


def latex_tables(found: Benchmark) -> dict[str, str | None]:
    """Return each table by its name, or None if this benchmark has no figures for it."""
    # Means compare only if they are over the same seeds. A case with no such seeds has no best entry.
    by_case = grouped(held_out(found.by_run), "case").values()
    runs = [run for alike in by_case for run in list(filter(is_compared, alike)) or alike]
    means = summarise(runs)
    marks = (
        "The best is bold. A dagger marks a method that has a run with no design, or with one that misses."
    )
    tables = {
        name: _by_case(runs, means, column, f"{about}: the mean over seeds, with its 95% interval. {marks}")
        for name, column, about in (
            ("true-objective", "true_value", "The objective on fresh replicates"),
            ("sample-objective", "value", "The objective on the search's own sample"),
            ("ranks", "rank", "The rank"),
            ("replications", "replications", "The replications of a run"),
            ("processor-seconds", "processor_seconds", "The processor seconds of a run"),
        )
    }
    summary = bench_summary(found)
    least = {group: rows[0]["mean_rank"] for (group,), rows in grouped(found.friedman, "group").items()}
    pairs = {key: key for key in ("method", "rival", "ahead", "cases", "wins", "ties", "losses", "p")}
    return tables | {
        "summary": _listed(
            "Each method over the cases that it entered. The best mean rank is bold.",
            summary,
            {key: key for row in summary for key in row},
            1,
            "mean rank",
            [
                row["mean rank"] is not None and math.isclose(row["mean rank"], summary[0]["mean rank"])
                for row in summary
            ],
        ),
        "friedman": _listed(
            "Friedman's test across cases. The best mean rank is bold.",
            found.friedman,
            {"method": "method", "mean_rank": "mean rank", "cases": "cases", "p": "Friedman's p"},
            1,
            "mean_rank",
            [row["mean_rank"] == least[row["group"]] for row in found.friedman],
        ),
        "pairwise": _listed(
            f"Wilcoxon's signed-rank tests across cases. Holm's p is bold if it is at most {LEVEL}.",
            found.pairwise,
            pairs | {"holm_p": "Holm's p"},
            3,
            "holm_p",
            [row["holm_p"] <= LEVEL for row in found.pairwise],
        ),
        "tuning": _listed(
            "The settings that were tried on a group of problems. The chosen one is bold.",
            found.by_setting,
            {"setting": "setting", "mean_rank": "mean rank", "replications": "replications"},
            1,
            "mean_rank",
            [row["chosen"] for row in found.by_setting],
        ),
    }


def write_latex(folder: Path, found: Benchmark) -> None:
    with writing(folder):
        folder.mkdir(exist_ok=True)
        for name, text in latex_tables(found).items():
            if text:
                write_file(folder / f"{name}.tex", text)
            else:  # an earlier report may have had it
                (folder / f"{name}.tex").unlink(missing_ok=True)
