"""By default the driver begins alone, and Ray starts only for work that lasts."""

import json
import signal
import subprocess
import sys
import time

import psutil
import pytest
from cases import DEO, QUIETLY, STUDIES, alive, norm, run_on, save, until

from deo_dist import load_study, solve, verify
from deo_dist.runtime import driver_first
from deo_dist.runtime.pools import open_pool


def raylets(process):
    found = []
    for child in alive(process.children(recursive=True)):
        try:
            found += [child] * (child.name() == "raylet")
        except psutil.NoSuchProcess:
            continue
    return found


def test_a_short_solve_never_imports_ray():
    code = "import sys, deo_dist; deo_dist.solve(sys.argv[1], track=False); assert 'ray' not in sys.modules"
    subprocess.run([sys.executable, "-c", code, save(norm(3))], check=True)


@pytest.mark.slow
def test_the_answer_does_not_depend_on_when_actors_join(monkeypatch):
    """The same two problems are solved repeatedly: before, while and after the actors join."""
    studies = [norm(5), load_study(STUDIES / "networks/cafe.toml").with_sample(jobs=3000)]
    alone = [solve(study, **QUIETLY) for study in studies]
    monkeypatch.setattr(driver_first, "ALONE_SECONDS", 0.0)
    deadline, with_actors = time.monotonic() + 200, 0
    with open_pool(None, None) as pool:
        while with_actors < 2:
            assert time.monotonic() < deadline, "no actor did any work"
            with_actors += pool.processor_seconds > 0
            for study, expected in zip(studies, alone, strict=True):
                result, _, _ = run_on(pool, study)
                assert result.status == "optimal"
                assert (result.design, result.metrics) == (expected.design, expected.metrics)
    assert not raylets(psutil.Process())


@pytest.mark.slow
def test_a_run_that_ends_while_ray_starts_leaves_nothing(monkeypatch):
    monkeypatch.setattr(driver_first, "ALONE_SECONDS", 0.0)
    handler = signal.getsignal(signal.SIGTERM)
    assert solve(norm(3), track=False).status == "optimal"
    assert not raylets(psutil.Process()) and signal.getsignal(signal.SIGTERM) == handler


@pytest.mark.slow
@pytest.mark.parametrize(("sent", "after"), [(signal.SIGINT, 0), (signal.SIGTERM, 8)])
def test_a_signal_ends_it_in_order_once_ray_is_starting(sent, after):
    command = [*DEO, "solve", save(norm(24, 50_000)), "--no-track", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as driver:
        try:
            started = until(lambda: raylets(psutil.Process(driver.pid)))
            time.sleep(after)
            driver.send_signal(sent)
            assert json.loads(driver.communicate(timeout=120)[0])["stopped"] == "interrupted"
        finally:
            driver.kill()
    until(lambda: not alive(started), 30)


def test_verify_reports_its_progress():
    seen = []
    verdict = verify(solve(norm(6), **QUIETLY).run_dir, workers=0, progress=lambda *now: seen.append(now))
    done, total = seen[-1]
    assert verdict.valid and done == total and f"{total} simulated designs" in verdict.reason
    assert seen == sorted(seen) and seen[0][0] < total
