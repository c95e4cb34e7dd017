"""A run knows what produced it, and is never continued with anything else."""

import json
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
from cases import QUIETLY, mlflow_client, norm
from cases import deo as command
from projects import BEST, INPUTS, add_one, best_order, write_project

import deo_dist as deo


def info(run):
    return json.loads(Path(run, "run.json").read_text())


def identity(study="project/study.toml", **keys):
    return info(deo.solve(study, **QUIETLY | {"max_simulations": 1} | keys))["identity"]


def test_paths_and_labels_are_no_part_of_an_identity():
    write_project()
    other = write_project("elsewhere/copy", **{"unused.py": "# a note"})
    (other / "study.toml").rename(other / "renamed.toml")
    found = deo.bench(
        {"study": "project/study.toml", "max_simulations": 1, "method": [{"name": "deo", "label": "x"}]},
        **QUIETLY,
    )
    assert identity() == identity(other / "renamed.toml") == found.by_run[0]["identity"]


def test_everything_that_decides_a_result_is_part_of_its_identity(monkeypatch):
    monkeypatch.chdir(write_project())
    changes = [
        {},
        {"seed": 2},
        {"max_simulations": 2},
        {"gap": 0.1},
        {"options": {"width": 2}},
        {"method": "sweep:Sweep"},
    ]
    found = [identity("study.toml", **keys) for keys in changes]
    for name in [*INPUTS, "strides.py"]:
        add_one(name)
        found.append(identity("study.toml", method="sweep:Sweep"))
    deo.solve("study.toml", max_simulations=1, out="run", **QUIETLY)
    found += [info("run")["identity"], info(deo.resume("run", max_simulations=1, workers=0))["identity"]]
    assert len(set(found)) == len(found)


@pytest.mark.parametrize("name", [*INPUTS, "tables/south.txt", "strides.py"])
def test_a_changed_input_is_refused_by_name(name, monkeypatch):
    monkeypatch.chdir(write_project())
    deo.solve("study.toml", method="sweep:Sweep", max_simulations=2, out="one", **QUIETLY)
    deo.bench("trial.toml", out="many", **QUIETLY)
    add_one(name) if Path(name).exists() else Path(name).write_text("1")
    for run in ("one", "many"):
        with pytest.raises(deo.InputError, match=f"{name} (has changed|was added)"):
            deo.resume(run, **QUIETLY)
    with pytest.raises(deo.InputError, match=f"{name} (has changed|was added)"):
        deo.bench("trial.toml", extend="many", methods=["random"], **QUIETLY)
    assert deo.verify("many/runs/0001", workers=0).valid == (name == "strides.py")


def test_an_extension_is_refused_if_its_case_means_another_problem():
    write_project()
    add_one(write_project("copy") / "depot/late.py")
    deo.bench({"study": "project/study.toml", "validate": 0}, out="many", **QUIETLY)
    with pytest.raises(deo.InputError, match=r"other content in depot/late\.py"):
        deo.bench({"study": "copy/study.toml", "method": [{"name": "random"}]}, extend="many", **QUIETLY)


def test_a_scripts_function_is_identified_by_its_code_and_values():
    def study(target):
        simulator = {"function": lambda design, seed: {"loss": abs(design["x"] - target)}}
        return deo.Study(simulator=simulator, decisions={"x": {"max": 5}}, objective={"minimize": "loss"})

    assert identity(study(2)) == identity(study(2)) != identity(study(3))
    deo.bench({"study": study(2)}, out="many", **QUIETLY)
    assert len(deo.bench({"study": study(2)}, methods=["random"], extend="many", **QUIETLY).by_run) == 2
    with pytest.raises(deo.InputError, match=r"<lambda> has changed"):
        deo.bench({"study": study(3)}, methods=["greedy"], extend="many", **QUIETLY)


def test_each_solve_of_a_process_runs_the_files_as_they_are_now():
    project = write_project()
    for edits, name in enumerate(INPUTS):
        assert best_order(project / "study.toml") == BEST + edits
        add_one(project / name)


@pytest.mark.parametrize("workers", [0, 1])
def test_problems_with_modules_of_the_same_names_stay_apart(ray, workers):
    for name in INPUTS[:3]:
        add_one(write_project(name[-7:-3]) / name)
    write_project()
    problems = [{"name": name, "study": f"{name}/study.toml"} for name in ("base", "project", "late", "peak")]
    runs = deo.bench({"problem": problems, "validate": 0}, workers=workers, track=False).runs
    assert runs["design"].to_list() == [str(BEST + more) for more in (1, 0, 1, 1)]


def test_a_factor_can_choose_the_simulators_module():
    other = "def loss(design, seed, file, rule):\n    return {'loss': abs(design['order'] - 27)}"
    write_project(**{"other.py": other})
    factors = {"simulator.function": ["depot.model:loss", "other:loss"]}
    runs = deo.bench({"study": "project/study.toml", "factors": factors}, **QUIETLY).runs
    assert runs["design"].to_list() == [str(BEST), "27"]


def test_a_benchmark_keeps_to_the_code_that_it_began_with():
    project = write_project()

    def edit(done, total):
        add_one(project / "depot/base.py")
        add_one(project / "depot/late.py")

    runs = deo.bench({"study": "project/study.toml", "seeds": 3}, progress=edit, **QUIETLY).runs
    assert runs["design"].to_list() == [str(BEST)] * 3


def test_data_that_changes_under_a_run_stops_it_and_reaches_no_journal():
    project = write_project()
    with pytest.raises(deo.InputError, match=r"extra\.txt has changed"):
        best_order(project / "study.toml", out="run", progress=lambda now: add_one(project / "extra.txt"))
    write_project()
    assert deo.resume("run", **QUIETLY).design == {"order": BEST} and deo.verify("run", workers=0).valid


def test_a_file_that_leaves_a_declared_folder_is_refused(monkeypatch):
    monkeypatch.chdir(write_project(**{"tables/south.txt": "1"}))
    deo.solve("study.toml", max_simulations=2, out="run", **QUIETLY)
    Path("tables/south.txt").rename("south.txt")
    with pytest.raises(deo.InputError, match=r"south\.txt was removed"):
        deo.resume("run", **QUIETLY)


def script_project(source):
    """The best order is 30 with the module in lib/, and 26 with the one beside the script."""
    study = 'simulator.function = "stock:loss"\ndecisions.order.max = 40\nobjective.minimize = "loss"'
    start = "import sys, pathlib\nLIB = str(pathlib.Path(__file__).parent.parent / 'lib')\n"
    files = {"app/study.toml": study, "app/stock.py": start + source}
    return (
        write_project(**files, **{"lib/level.py": "K = 30\n", "app/level.py": "K = 26\n"}) / "app/study.toml"
    )


@pytest.mark.slow
@pytest.mark.parametrize("workers", [0, 1])
def test_a_simulators_own_sys_path_decides_what_it_imports(workers):
    study = script_project(
        "sys.path.insert(0, LIB)\nimport level\n"
        "def loss(design, seed):\n    return {'loss': abs(design['order'] - level.K)}"
    )
    found = command("solve", study, "--workers", workers, "--no-track", "--out", "run", "--json").json
    assert found["design"] == {"order": 30} and Path("run/code/lib/level.py").exists()
    assert command("verify", "run", "--workers", 0, "--stored-code", "--json").json["valid"]


def test_code_that_no_import_names_is_pointed_out():
    study = script_project(
        "import runpy\ndef loss(design, seed):\n"
        "    return {'loss': abs(design['order'] - runpy.run_path(LIB + '/level.py')['K'])}"
    )
    assert (
        "level.py, which the study does not declare"
        in command("solve", study, "--workers", 0, "--no-track").stderr
    )


def test_a_simulator_may_write_the_file_that_its_arguments_name():
    def loss(design, seed, file):
        with Path(file).open("a") as log:
            log.write("x")
        return {"loss": abs(design["n"] - 2)}

    Path("calls.log").touch()
    simulator = {"function": loss, "arguments": {"file": "calls.log"}}
    study = deo.Study(simulator=simulator, decisions={"n": {"max": 3}}, objective={"minimize": "loss"})
    assert deo.solve(study, **QUIETLY).design == {"n": 2} and Path("calls.log").read_text()


def test_an_undeclared_file_is_pointed_out(caplog):
    study = write_project() / "study.toml"
    assert best_order(study) == BEST and not caplog.text
    study.write_text(study.read_text().replace('files = ["tables/"]', ""))
    done = command("solve", study, "--workers", 0, "--no-track", "--json")
    assert (
        done.json["design"] == {"order": BEST}
        and "north.txt, which the study does not declare" in done.stderr
    )


def test_the_folder_and_mlflow_keep_the_code_the_commit_and_the_packages():
    project = write_project()
    git = ["git", "-C", project, "-c", "user.name=a", "-c", "user.email=a@example.org"]
    for step in (["init", "-q"], ["add", "."], ["commit", "-qm", "first"]):
        subprocess.run([*git, *step], check=True)
    commit = subprocess.check_output([*git, "rev-parse", "HEAD"], text=True).strip()
    add_one(project / "extra.txt")
    result = deo.solve(project / "study.toml", workers=0, out="run")
    assert info("run")["git"] == {"commit": commit, "dirty": True}
    packages = Path("run/packages.txt").read_text()
    assert {f"{name}=={version(name)}" for name in ("pytest", "tomli-w", "numpy")} <= set(packages.split())
    client = mlflow_client()
    tags = client.get_run(result.mlflow_run_id).data.tags
    assert (tags["mlflow.source.git.commit"], tags["deo.identity"]) == (commit, info("run")["identity"])
    tracked = Path(client.download_artifacts(result.mlflow_run_id, ""))
    assert (tracked / "packages.txt").read_text() == packages and not Path("run/code/unused.py").exists()
    for name in (*INPUTS, "depot/model.py"):
        assert (
            (tracked / "code" / name).read_text()
            == Path("run/code", name).read_text()
            == (project / name).read_text()
        )


def test_runs_of_different_releases_are_pointed_out():
    deo.bench({"study": norm(2, jobs=50), "seeds": 2}, out="many", **QUIETLY)
    deo.solve(norm(2, jobs=50), max_simulations=1, out="one", **QUIETLY)
    for run in ("one", "many/runs/0001"):
        stored = info(run)
        stored["fingerprints"]["deo_dist"] = "0" * 64
        Path(run, "run.json").write_text(json.dumps(stored))
    assert "different versions of deo-dist" in str(deo.resume("many", **QUIETLY).notes)
    assert "Another version of deo-dist" in str(deo.resume("one", **QUIETLY).notes)


def test_the_version():
    printed = subprocess.check_output([sys.executable, "-m", "deo_dist", "--version"], text=True)
    assert printed.strip() == deo.__version__ != "0.1.0"


@pytest.mark.slow
def test_an_undeclared_module_is_recorded_and_must_stay_the_same():
    Path("lib").mkdir()
    Path("lib/hidden.py").write_text("NEED = 7")
    Path("sim.py").write_text(
        "import sys\ndef run(design, seed):\n    sys.path.insert(0, 'lib')\n"
        "    return {'short': __import__('hid' + 'den').NEED - design['x']}"
    )
    Path("s.toml").write_text(
        'simulator.function = "sim:run"\ndecisions.x.max = 20\nconstraint = [{metric = "short", max = 0}]'
    )
    command("solve", "s.toml", "--max-simulations", 3, "--out", "run", "--workers", 0, "--no-track")
    Path("lib/hidden.py").write_text("NEED = 15")
    assert "hidden.py, which the simulator reads, has changed" in command("resume", "run", code=2).stderr
