import time

import pytest

from tpcm.runtime import _progress


@pytest.mark.parametrize(
    ("is_watched", "delay", "shows"), [(True, 0, True), (True, 60, False), (False, 0, False)]
)
def test_a_long_stage_shows_unasked_to_someone_who_watches(is_watched, delay, shows, monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_is_watched", lambda: is_watched)
    monkeypatch.setattr(_progress, "UNASKED_DELAY", delay)
    for _ in _progress.progress_bar(False, "folds", range(2)):
        time.sleep(0.15)
    shown = capsys.readouterr().err
    assert ("folds" in shown and "1/2 [00:00<00:00" in shown) if shows else shown == ""
