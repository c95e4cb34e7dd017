"""A run folder can be checked without its project, but its code is executed only on request."""

import json
import shutil
from pathlib import Path

import pytest
from cases import QUIETLY
from cases import deo as command
from projects import BEST, FILES, add_one, write_project

import deo_dist as deo


@pytest.fixture
def sent():
    """Run folders whose project is gone. Importing their simulator creates the file `executed`."""
    mark = f"open({str(Path('executed').absolute())!r}, 'w').close()\n"
    project = write_project(**{"depot/__init__.py": mark})
    deo.solve(project / "study.toml", out="whole", **QUIETLY)
    deo.solve(project / "study.toml", max_simulations=2, out="part", **QUIETLY)
    deo.bench(project / "trial.toml", out="many", **QUIETLY)
    deo.solve(project / "study.toml", confidence=0.9, out="sure", **QUIETLY)
    shutil.rmtree(project)
    Path("executed").unlink()


@pytest.mark.parametrize("workers", [0, 1])
def test_stored_code_verifies_validates_and_resumes(sent, ray, workers):
    keys = {"workers": workers, "stored_code": True}
    for run in ("whole", "many/runs/0001", "sure", "sure/runs/0001"):
        assert (verdict := deo.verify(run, **keys)).valid, verdict.reason
    assert deo.validate("whole", track=False, **keys).metrics[0]["mean"] < 0.01
    assert deo.resume("part", max_simulations=99, **keys).design == {"order": BEST}
    shutil.rmtree("many/runs/0002")
    assert deo.resume("many", **keys).runs["design"].to_list() == [str(BEST)] * 2
    assert deo.verify("part", **keys).valid and Path("executed").exists()


@pytest.mark.slow
def test_without_the_flag_no_code_in_the_folder_is_executed(sent):
    shutil.copytree("whole/code", "whole/project")  # where a moved project would be found
    done = command("verify", ".", "--workers", 0, cwd="whole", code=4)
    assert "--stored-code" in done.stderr
    for work in (deo.validate, deo.resume):
        with pytest.raises(deo.InputError, match="--stored-code"):
            work("part", **QUIETLY)

    # A folder may also have been edited to name its own code, and to record no files.
    study, info = Path("whole/study.toml"), json.loads(Path("whole/run.json").read_text())
    study.write_text(
        study.read_text().replace(str(Path("project").absolute()), str(Path("whole/code").absolute()))
    )
    Path("whole/run.json").write_text(json.dumps(info | {"sha256": {}, "code": {}, "stored": {}}))
    assert "only with --stored-code" in deo.verify("whole", workers=0).reason
    assert not Path("executed").exists()


def test_an_altered_copy_is_refused(sent):
    add_one("whole/code/depot/late.py")
    assert "late.py has changed" in deo.verify("whole", workers=0, stored_code=True).reason


def test_a_folder_named_code_is_never_overwritten():
    project = write_project(**{"out/code/depot/base.py": "mine"})
    with pytest.raises(deo.InputError, match="already has a code"):
        deo.solve(project / "study.toml", out=project / "out", **QUIETLY)
    assert (project / "out/code/depot/base.py").read_text() == "mine" != FILES["depot/base.py"]
