import io
import sys
from types import SimpleNamespace

import pytest

from toast_messenger.run import progress


@pytest.mark.parametrize("terminal", [True, False])
@pytest.mark.parametrize("rank", [0, 1])
def test_a_bar_on_a_terminal_lines_in_a_job_and_rank_0_only(rank, terminal, monkeypatch):
    screen, lines, tqdm = io.StringIO(), [], progress.tqdm
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0.0)
    monkeypatch.setattr(progress, "tqdm", lambda **kw: tqdm(**kw | {"delay": 0, "mininterval": 0}))
    log = SimpleNamespace(info=lines.append)
    monkeypatch.setattr(progress, "Logger", SimpleNamespace(get=lambda: log))
    with progress.Progress(SimpleNamespace(world_rank=rank), "solving", 9, "iteration") as shown:
        shown.step(4, "error 0.5")
    assert ("4/9" in screen.getvalue()) == (terminal and rank == 0)
    assert lines == (["solving iteration 4 of 9 error 0.5"] if not terminal and rank == 0 else [])
