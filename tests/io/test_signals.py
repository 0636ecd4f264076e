import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from polydg_mpi.io.signals import stop_signals


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_is_noted_and_the_old_handler_comes_back(number):
    before = signal.getsignal(number)
    with stop_signals() as stop_asked:
        assert not stop_asked()
        signal.raise_signal(number)
        assert stop_asked() == number.name
    assert signal.getsignal(number) == (before or signal.SIG_DFL)


def test_a_run_in_another_thread_works_without_handlers():
    def run():
        with stop_signals() as stop_asked:
            return stop_asked()

    with ThreadPoolExecutor() as pool:
        assert pool.submit(run).result() == ""
