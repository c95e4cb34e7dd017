"""Merging the runs of several benchmarks into one table that compares only like with like."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any

from deo_dist.experiments.rows import experiments_of, read_runs
from deo_dist.experiments.statistics import Histories, Row, grouped
from deo_dist.experiments.tuning import Experiments, rank_settings
from deo_dist.legacy.inputs import recorded_parts
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.identity import differences, in_brief

_LIMITS = ("time_limit", "max_simulations", "max_replications")
_UNDECLARED = " (not declared)"
_NOT_OF_A_VERSION = ("repeat", "free_sample")


@dataclass(frozen=True)
class _Facts:
    """Some of a run's inputs, by dotted key."""

    values: dict[str, str]
    complete: bool
    """False for a run of an earlier release, which did not record all the code and files that it used."""

    def against(self, other: "_Facts", name: str) -> list[str]:
        """Describe the differences from the facts of the benchmark `name`, as far as both recorded them."""
        ignored = [key for key in self.values.keys() ^ other.values.keys() if self._may_lack(key, other)]
        mine, theirs = ({k: v for k, v in each.values.items() if k not in ignored} for each in (self, other))
        return differences(mine, theirs, name)

    def _may_lack(self, key: str, other: "_Facts") -> bool:
        # Methods may have chosen their own samples, and a simulator may read a file only for some designs.
        if key == "sample.replicates" or key.endswith(_UNDECLARED):
            return True
        return not (self.complete and other.complete) and key.startswith(("code.", "simulator.code."))


@dataclass
class _Run:
    row: Row
    history: list[Row]
    folder: str
    origin: str
    """The id of the run that was executed, of which this may be a copy."""
    case: _Facts
    method: _Facts
    is_copy: bool = False


@dataclass
class _Entry:
    """A case or a method of the merged table."""

    name: str
    runs: list[_Run] = field(default_factory=list)

    @property
    def folder(self) -> str:
        return self.runs[0].folder


def _facts(child: RunFolder, row: Row, experiments: Experiments) -> tuple[_Facts, _Facts]:
    """Return the inputs that identify a run's case, and those that identify its method's version."""
    info, contender = child.info, experiments.contenders[row["method"]]
    parts, entry = (
        info.get("parts") or recorded_parts(child),
        experiments.entry(info["factors"].get("problem")),
    )
    case = (
        parts["study"] | parts["limits"] | {"validate": str(entry.fresh if info.get("random", True) else 0)}
    )
    for file, digest in info.get("undeclared", {}).items():
        case |= {f"simulator.code.{PurePath(file).name}{_UNDECLARED}": digest} if digest else {}
    method = {key: value for key, value in parts["method"].items() if key not in _NOT_OF_A_VERSION}
    if info.get("own_sample", contender.replicates):
        method["sample.replicates"] = case.pop("sample.replicates", "")
    if contender.cpus and "time_limit" in case:
        method["cpus"], usual = case.pop("cpus", "1"), entry.cpus or experiments.latest.cpus
        case |= {"cpus": str(usual)} if usual > 1 else {}
    if ":" not in contender.name or contender.name.startswith("simopt:"):
        method["deo-dist"] = row["deo_dist"] if "parts" in info else f"the release of format {info['format']}"
    return _Facts(case, "parts" in info), _Facts(method, "parts" in info)


def _read(folder: RunFolder, name: str) -> list[_Run]:
    (rows, histories), experiments, runs = read_runs(folder), experiments_of(folder), []
    children = {row["run"]: RunFolder(folder.child(row["run"])) for row in rows}
    for row in rows:
        child = children[row["run"]]
        origin = child.info.get("origin", child.info["id"])
        runs.append(_Run(row, histories[row["run"]], name, origin, *_facts(child, row, experiments)))
    for alike in grouped(rows, "case").values():  # `resume` raises the limits only of the runs that hit them
        if raised := [each for row in alike if (each := children[row["run"]].info.get("raised_limits"))]:
            totals = (max(filter(None, column), default=None) for column in zip(*raised, strict=True))
            limits = {key: _as_text(key, total) for key, total in zip(_LIMITS, totals, strict=True) if total}
            for run in (run for run in runs if run.row["case"] == alike[0]["case"]):
                run.case.values.update(limits)
    return runs


def _as_text(limit: str, total: float) -> str:
    return str(round(float(total), 3) if limit == "time_limit" else int(total))


def _by(runs: Iterable[_Run], *columns: str) -> list[list[_Run]]:
    """Group the runs by their folder and these columns."""
    rows = (run.row | {"folder": run.folder, "itself": run} for run in runs)
    return [[row["itself"] for row in alike] for alike in grouped(rows, "folder", *columns).values()]


def _cases(runs: list[_Run]) -> tuple[list[_Entry], list[str]]:
    """Group runs into cases by their problem, sample and limits, whatever the cases are called."""
    cases: list[_Entry] = []
    for alike in _by(runs, "case"):
        name, found = alike[0].row["case"], dict[str, _Entry]()
        # Two cases of one benchmark stay apart: they may differ in the methods' options.
        free = [case for case in cases if case.runs[-1].folder != alike[0].folder]
        free.sort(key=lambda case: case.name != name)
        for run in sorted(alike, key=lambda run: "sample.replicates" not in run.case.values):
            if (key := repr(run.case)) not in found:
                fitting = (
                    each for each in [*found.values(), *free] if not run.case.against(each.runs[0].case, "")
                )
                found[key] = next(fitting, None) or _Entry(name)
                cases += [] if found[key].runs else [found[key]]
            found[key].runs.append(run)
    notes = []
    for case in cases:
        first = next(each for each in cases if each.name == case.name)
        if case is not first:
            why = in_brief(case.runs[0].case.against(first.runs[0].case, first.folder))
            notes.append(f"The case {case.name} is kept apart, because {case.folder} has {why}.")
        for run in case.runs:
            if run.row["case"] != case.name:
                notes.append(
                    f"The case {run.row['case']} of {run.folder} is the case {case.name} of {case.folder}."
                )
    return cases, notes


def _why_apart(runs: list[_Run], method: _Entry) -> str | None:
    """Say why one benchmark's runs of a method cannot be pooled with those of the same label in others."""
    theirs = {run.row["case"]: run for run in method.runs}
    pairs = [(run, theirs[run.row["case"]]) for run in runs if run.row["case"] in theirs]
    for run, other in pairs or [(runs[0], method.runs[0])]:
        if found := run.method.against(other.method, other.folder):
            return f"{run.folder} has {in_brief(found)}"
    taken = {_place(run): run.origin for run in method.runs}
    if any(taken.get(_place(run), run.origin) != run.origin for run in runs):
        return f"{runs[0].folder} ran it again on the same seeds"
    return None


def _place(run: _Run) -> tuple[Any, ...]:
    return run.row["case"], run.row["seed"], run.row["repeat"]


def _methods(runs: list[_Run]) -> tuple[list[_Entry], list[str]]:
    methods: list[_Entry] = []
    notes, copies = [], Counter[str]()
    for alike in _by(runs, "method"):
        label = alike[0].row["method"]
        reasons = [(each, _why_apart(alike, each)) for each in methods if each.name == label]
        if not (method := next((each for each, reason in reasons if reason is None), None)):
            methods.append(method := _Entry(label))
            notes += [f"{label} counts as two methods, because {reason}." for _, reason in reasons[:1]]
        present = set(map(_place, method.runs))
        for run in alike:
            run.is_copy = _place(run) in present
        method.runs += alike
        copies.update(run.folder for run in alike if run.is_copy)
    notes += [
        f"{name} has copies of {count:,} of the runs. Each run counts only once."
        for name, count in copies.items()
    ]
    return methods, notes


def _rename(entries: list[_Entry], column: str) -> None:
    """Where two entries have the same name, add to each the name of its benchmark."""
    uses, taken = Counter(entry.name for entry in entries), Counter[str]()
    for entry in entries:
        name = f"{entry.name} ({entry.folder})" if uses[entry.name] > 1 else entry.name
        taken[name] += 1
        for run in entry.runs:
            run.row[column] = f"{name} #{taken[name]}" if taken[name] > 1 else name


def merged(folders: list[RunFolder]) -> tuple[list[Row], Histories, list[Row], list[str]]:
    """Return the rows and histories of all runs, the tuned settings, and notes on what was kept apart."""
    folders = list({folder.path.resolve(): folder for folder in folders}.values())
    names = [folder.path.resolve().name for folder in folders]
    names = names if len(set(names)) == len(names) else [str(folder.path) for folder in folders]
    runs = [run for folder, name in zip(folders, names, strict=True) for run in _read(folder, name)]
    cases, notes = _cases(runs)
    _rename(cases, "case")
    for case in cases:  # the tolerance and the group decide how a case's runs are ranked
        for key in ("tolerance", "group"):
            if (
                len(
                    given := [
                        each for each in dict.fromkeys(run.row[key] for run in case.runs) if each is not None
                    ]
                )
                > 1
            ):
                notes.append(f"The benchmarks give {case.name} a different {key}; {given[0]} is used.")
            for run in case.runs if given else ():
                run.row[key] = given[0]
    methods, more = _methods(runs)
    _rename(methods, "method")
    # Each benchmark has made its own choice of a setting, from its own runs.
    tunings = [_Entry(alike[0].row["tuned"], alike) for alike in _by(runs, "tuned") if alike[0].row["tuned"]]
    _rename(tunings, "tuned")
    settings = rank_settings([run.row for run in runs])
    runs = [run for run in runs if not run.is_copy]
    rows = [
        run.row | {"run": k, "folder": run.folder, "folder_run": run.row["run"]}
        for k, run in enumerate(runs, 1)
    ]
    if not all(run.case.complete for run in runs):
        more.append(
            "Some runs are from an earlier release, which did not record all the code and files that they "
            "used. They are compared on what they recorded."
        )
    return (
        rows,
        {k: run.history for k, run in enumerate(runs, 1)},
        settings,
        list(dict.fromkeys(notes + more)),
    )
