import threading

import pytest

from jaxrel import progress
from jaxrel.studies.alongside import alongside


def test_the_work_runs_meanwhile_and_its_error_comes_back():
    meeting = threading.Barrier(2, timeout=30)
    with alongside(lambda: (meeting.wait(), 1 / 0)) as future:
        meeting.wait()
    with pytest.raises(ZeroDivisionError):
        future.result()


def test_an_interrupt_ends_the_work():
    def endless():
        while True:
            progress.report("Work", 0)

    with pytest.raises(KeyboardInterrupt), alongside(endless) as future:
        raise KeyboardInterrupt
    assert future.done()
