import sys

import pytest

from polydg_mpi.cli.progress import Console, duration


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def _steps(console, clock, first=0, seconds=1.0):
    with console.phase("solve"):
        for step in range(first, 101):
            console.progress(step / 100, f"step {step}")
            with console.phase("write"):
                console.progress(0.5)
                clock.now += seconds


def test_a_batch_log_has_a_plain_line_for_each_tenth(capsys):
    clock = Clock()
    _steps(Console(True, clock=clock), clock)
    lines = capsys.readouterr().out.split("\n")
    assert len(lines) == 12 and all(line.isprintable() for line in lines)
    assert lines[5].split() == ["solve", "60%", "40", "s", "left", "step", "60"]
    assert lines[10].split() == ["solve", "1", "min", "41", "s"]


def test_the_time_left_is_right_after_a_restart(capsys):
    clock = Clock()
    _steps(Console(True, clock=clock), clock, first=75, seconds=2)
    assert "80%  40 s left" in capsys.readouterr().out


def test_a_terminal_has_a_bar_that_notices_do_not_tear(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    clock = Clock()
    console = Console(True, clock=clock)
    console.log_to(tmp_path / "run.log")
    with console.phase("solve"):
        console.progress(0)
        clock.now = 10
        console.progress(0.25)
        console.notice("mind this")
    output = capsys.readouterr().out
    assert "[#####---------------]  25%  30 s left" in output
    screen = [line.rpartition("\r")[2].replace("\x1b[K", "") for line in output.split("\n")]
    assert screen == ["notice: mind this", "solve        10 s", ""]
    assert all(line.isprintable() for line in (tmp_path / "run.log").read_text().split("\n"))


def test_the_log_has_what_came_before_it_and_what_quiet_held_back(capsys, tmp_path):
    log = tmp_path / "run.log"
    log.write_text("an earlier run\n")
    for append in (False, True):
        console = Console(True, quiet=True, append=append)
        console.info("fact")
        console.log_to(log)
        console.notice("once")
        console.notice("once")
        console.result("answer")
        console.close("error: why")
        assert capsys.readouterr() == ("answer\n", "notice: once\n")
    assert log.read_text() == 2 * "fact\nnotice: once\nanswer\nerror: why\n"


def test_other_ranks_are_silent_but_keep_the_records(capsys, tmp_path):
    clock = Clock()
    console = Console(False, clock=clock)
    console.log_to(tmp_path / "run.log")
    console.notice("kept")
    _steps(console, clock)
    assert capsys.readouterr() == ("", "") and not list(tmp_path.iterdir())
    assert (console.notices, set(console.seconds)) == (["kept"], {"solve", "write"})


def test_a_log_that_cannot_be_written_costs_a_notice(capsys, tmp_path):
    console = Console(True)
    console.log_to(tmp_path)
    console.result("answer")
    output, errors = capsys.readouterr()
    assert output == "answer\n" and errors.count("cannot write") == 1


@pytest.mark.parametrize(
    ("seconds", "text"), [(0.123, "0.12 s"), (4.26, "4.3 s"), (59.7, "1 min 00 s"), (7384, "2 h 03 min")]
)
def test_duration(seconds, text):
    assert duration(seconds) == text
