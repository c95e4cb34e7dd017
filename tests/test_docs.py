"""Every example in the docs runs, and prints what the page shows."""

import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import typer
from cases import ROOT

import deo_dist
from deo_dist import load_study
from deo_dist.cli.main import app, main
from deo_dist.models.build import build_model

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = typer.main.get_command(app).commands
# Lines that hold a time, or a folder with a time in its name.
VARYING = re.compile(r"^The search took |runs/|^\.\.\.$")


def options(command):
    return {
        name for each in COMMANDS[command].params if not getattr(each, "hidden", False) for name in each.opts
    }


def run(line, capsys, monkeypatch):
    """Other tests cover Ray and MLflow, whose start-up would take most of the time here.

    Returns the output and the exit code.
    """
    program, *arguments = shlex.split(line)
    if not program.endswith("deo"):
        return subprocess.run([program, *arguments], capture_output=True, text=True, check=True).stdout, 0
    arguments += ["--workers=0"] * ("--workers" in options(arguments[0]))
    arguments += ["--no-track"] * ("--no-track" in options(arguments[0]))
    monkeypatch.setattr(sys, "argv", ["deo", *arguments])
    with pytest.raises(SystemExit) as ended:
        main()
    printed = capsys.readouterr()
    return printed.out + printed.err * bool(ended.value.code), ended.value.code or 0


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def save_or_execute(kind, text):
    if named := re.match(r"# file: (\S+)", text):
        Path(named[1]).write_text(text)
        is_experiment = kind == "toml" and {"study", "problem", "extends"} & tomllib.loads(text).keys()
        if kind == "toml" and not is_experiment:
            assert build_model(load_study(named[1])).decisions
    else:
        assert kind == "python", "give the example a `# file:` line, so that it is checked"
        exec(text, {})


def commands(text):
    """Yield each command with its output and exit code. A page shows any code but 0 with `echo $?`."""
    found = re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", text, re.MULTILINE)
    for (line, shown), (following, code) in zip(found, [*found[1:], ("", "")], strict=True):
        if line != "echo $?":
            yield line, shown, int(code) if following == "echo $?" else 0


def first_line_missing(shown, printed):
    """Return the first line of `shown` that is not in `printed` after the line before it."""
    remaining = (line.split() for line in printed.splitlines())
    lines = (line for line in shown.splitlines() if line and not VARYING.search(line))
    return next((line for line in lines if line.split() not in remaining), None)


def test_the_examples_are_checked_for_order_and_exit_codes():
    assert first_line_missing("a\n...\nc", "a\nb\nc") is None and first_line_missing("c\na", "a\nc") == "a"
    assert list(commands("$ a\nx\n$ echo $?\n3\n$ b\ny\n")) == [("a", "x\n", 3), ("b", "y\n", 0)]


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples(page, capsys, monkeypatch):
    Path("studies").symlink_to(ROOT / "studies")
    for kind, text in blocks(page):
        if kind == "console":
            for line, shown, expected in commands(text):
                printed, code = run(line, capsys, monkeypatch)
                assert shown, f"the page shows no output for {line}"
                assert code == expected, (line, printed)
                assert first_line_missing(shown, printed) is None, (line, printed)
        elif (
            kind != "sh"
        ):  # those install or start clusters; .ci/run and runtime/test_cluster.py do as they say
            save_or_execute(kind, text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_references_are_complete():
    commands, python = ((ROOT / f"docs/{name}.md").read_text() for name in ("commands", "python"))
    for name in COMMANDS:
        assert f"`deo {name}" in commands
        assert [flag for flag in options(name) if flag.startswith("--") and f"`{flag}" not in commands] == []
    extending = (ROOT / "docs/own-method.md").read_text()
    assert [name for name in deo_dist.__all__ if name not in python + extending] == []
