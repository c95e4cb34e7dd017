"""Workers use the driver's code and files. scripts/check-hosts tests this on separate hosts."""

import platform
import shutil
from pathlib import Path

import pytest
from cases import ROOT
from cases import deo as command
from projects import BEST, FILES, INPUTS, add_one, best_order, write_project

import deo_dist as deo


@pytest.mark.parametrize("confidence", [None, 0.9])
def test_workers_do_not_read_the_files_at_the_projects_paths(ray, confidence):
    project = write_project()

    def edit(now):
        for name in INPUTS:
            add_one(project / name)

    assert best_order(project / "study.toml", workers=2, confidence=confidence, progress=edit) == BEST


def test_a_benchmark_with_helpers_and_a_confidence(ray):
    write_project()
    Path("project/two.toml").write_text('extends = "trial.toml"\ncpus = 2')
    found = deo.bench(
        "project/two.toml", methods=[{"name": "deo", "confidence": 0.9}], track=False, out="run"
    )
    assert found.runs["design"].to_list() == [str(BEST)] * 3
    confirmation = deo.load("run/runs/0003").confirmation
    assert confirmation["sample_run"] == "run/runs/0003/runs/0001"
    assert deo.verify(confirmation["sample_run"], workers=0).valid


def test_without_files_a_simulator_still_reads_the_project_on_the_drivers_machine(ray, caplog):
    study = write_project() / "study.toml"
    study.write_text(study.read_text().replace('files = ["tables/"]', ""))
    assert best_order(study, workers=2) == BEST
    assert caplog.text.count("north.txt, which the study does not declare") == 1


def test_an_error_on_a_worker_names_its_host(ray):
    project = write_project(
        **{"depot/model.py": FILES["depot/model.py"].replace("Path(file)", "Path('notes.txt')")}
    )
    Path("notes.txt").write_text("8")
    with pytest.raises(deo.DeoError, match=f"(?s)on the host {platform.node()}: .*notes.txt.*under `files`"):
        best_order(project / "study.toml", workers=1)
    assert platform.node() in deo.bench(project / "trial.toml", workers=1, track=False).by_run[0]["error"]


@pytest.mark.slow
def test_a_worker_with_other_source_is_refused(tmp_path):
    shutil.copytree(ROOT / "deo_dist", "edited/deo_dist", ignore=shutil.ignore_patterns("__pycache__"))
    # The simulator's import changes the package on disk, after the driver has read it.
    edit = (
        "import deo_dist.runtime.provenance as p\np.this_release()\n"
        f"open({str(tmp_path / 'edited/deo_dist/errors.py')!r}, 'a').write('# edited')\n"
    )
    project = write_project(**{"depot/__init__.py": edit})
    failed = command(
        "solve", project.absolute() / "study.toml", "--no-track", "--workers", 1, cwd="edited", code=1
    )
    assert f"the host {platform.node()} has deo-dist {deo.__version__} (source" in failed.stderr
    assert "Traceback" not in failed.stderr
