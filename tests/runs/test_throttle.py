import time

import pytest

from deo_dist.runs import throttle
from deo_dist.runs.throttle import Throttle


def after_quick_uploads(uploads, count):
    for _ in range(count):
        with uploads.watching():
            pass
    return uploads.at_once


def test_the_pace_grows_to_its_limit_and_halves_when_an_upload_is_slow(monkeypatch):
    uploads = Throttle(16)
    assert (after_quick_uploads(uploads, 3), after_quick_uploads(uploads, 30)) == (4, 16)
    monkeypatch.setattr(throttle, "_SLOW_SECONDS", 0)
    with uploads.watching():
        time.sleep(0.01)
    assert uploads.at_once == 8


def test_after_a_failure_uploads_go_one_at_a_time():
    uploads = Throttle(16)
    after_quick_uploads(uploads, 9)
    with pytest.raises(TimeoutError), uploads.watching():
        raise TimeoutError
    assert after_quick_uploads(uploads, 9) == 1
