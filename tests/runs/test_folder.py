import resource
from pathlib import Path

import pytest
from cases import QUIETLY, deo, norm, save

from deo_dist import DeoError, InputError, resume, solve, verify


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
    Path("run/run.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match=r"format 2.*upgrade"):
        resume("run", **QUIETLY)
