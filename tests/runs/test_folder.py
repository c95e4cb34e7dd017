import resource
import sys
from pathlib import Path

import pytest
from cases import QUIETLY, deo, norm, save

from deo_dist import DeoError, InputError, bench, frontier, resume, solve, validate, verify


def test_a_full_disk_leaves_what_was_written():
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (6000, 6000))

    expected = solve(norm(8), **QUIETLY)  # which also leaves the kernels compiled
    failed = deo(
        "solve", save(norm(8)), "--workers", 0, "--no-track", "--out", "run", code=1, preexec_fn=limit
    )
    assert "error: cannot write run/journal.jsonl" in failed.stderr and "Traceback" not in failed.stderr
    result = resume("run", **QUIETLY)
    assert result.reused > 0 and result.design == expected.design and verify("run", workers=0).valid


def test_a_folder_that_cannot_be_written():
    Path("file").touch()
    with pytest.raises(DeoError, match="cannot write file/run"):
        solve(norm(3), out="file/run", **QUIETLY)


def test_a_folder_from_a_later_release_is_refused():
    solve(norm(3), out="run", **QUIETLY)
    Path("run/run.json").write_text('{"format": 4}')
    with pytest.raises(InputError, match=r"format 4.*upgrade"):
        resume("run", **QUIETLY)


PROJECT = {
    "data/times.csv": "minutes\n" + "2\n3\n" * 20,
    "line.toml": """
        line.arrivals = { dist = "exponential", mean = 1 }
        line.stage = [{ service = { file = "data/times.csv" }, servers = { max = 6 } }]
        constraint = [{ metric = "mean_wait", max = 0.5 }]""",
    "shop.py": """def shop(design, seed):
        from shop_parts import rates
        return {"wait": rates.WORK / design["n"]}""",
    "shop_parts/__init__.py": "",
    "shop_parts/rates.py": "WORK = 12",
    "shop.toml": """
        simulator = { function = "shop:shop", monotone = true }
        decisions.n = { min = 1, max = 9 }
        constraint = [{ metric = "wait", max = 2.5 }]""",
}


@pytest.fixture
def project():
    for name, text in PROJECT.items():
        Path("project", name).parent.mkdir(parents=True, exist_ok=True)
        Path("project", name).write_text(text)
    yield
    for module in ("shop_parts", "shop_parts.rates"):
        sys.modules.pop(module, None)


@pytest.mark.slow
@pytest.mark.parametrize("study", ["line", "shop"])
def test_a_moved_project_resumes_and_verifies(project, study):
    expected = solve(f"project/{study}.toml", **QUIETLY).design
    solve(f"project/{study}.toml", max_simulations=2, out="project/runs/one", **QUIETLY)
    bench({"study": f"project/{study}.toml", "max_simulations": 2}, out="project/runs/many", **QUIETLY)
    Path("project").rename("sent")
    alone = ("--max-simulations", 99, "--workers", 0, "--json")
    assert deo("resume", "sent/runs/one", *alone).json["design"] == expected
    assert deo("resume", "sent/runs/many", *alone).json["by_run"][0]["status"] == "optimal"
    assert (
        verify("sent/runs/one", workers=0).valid and validate("sent/runs/one", **QUIETLY).design == expected
    )
    Path("sent/runs/one").rename("bare")
    assert "cannot find" in verify("bare", workers=0).reason


def test_an_edited_module_of_the_simulator_is_noticed(project):
    solve("project/shop.toml", max_simulations=2, out="run", **QUIETLY)
    Path("project/shop_parts/rates.py").write_text("WORK = 6")
    with pytest.raises(InputError, match=r"rates\.py has changed"):
        resume("run", **QUIETLY)


@pytest.mark.parametrize("work", [solve, frontier])
def test_resuming_a_finished_run_changes_nothing(work):
    first = work(norm(3), out="run", **QUIETLY)
    stored = Path("run/result.json").read_text()
    assert resume("run", **QUIETLY).simulations == first.simulations > 0
    assert Path("run/result.json").read_text() == stored


def test_a_refused_command_leaves_its_folder_free():
    Path("kept").mkdir()
    Path("kept/notes.txt").write_text("mine")
    huge = norm(3, jobs=10**11)
    for out in ("run", "kept"):
        with pytest.raises(InputError, match="GiB"):
            solve(huge, out=out, **QUIETLY)
        with pytest.raises(InputError, match="HOST:PORT"):
            bench({"study": norm(3)}, address="nowhere", out=out, track=False)
    assert not Path("run").exists() and [path.name for path in Path("kept").iterdir()] == ["notes.txt"]
    assert solve(norm(3), out="kept", **QUIETLY).status == "optimal"
