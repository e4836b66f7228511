import os
import threading

import pytest

from fklib.kernels.threads import side_by_side


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs affinity masks")
def test_tasks_overlap_and_the_caller_gets_its_cores_back():
    before, meeting = os.sched_getaffinity(0), threading.Barrier(2, timeout=60)

    def cores():
        meeting.wait()
        return os.sched_getaffinity(0)

    mine, theirs = side_by_side([cores, cores])
    assert mine | theirs == before
    assert len(before) == 1 or not mine & theirs
    with pytest.raises(ZeroDivisionError):
        side_by_side([lambda: 1 / 0, lambda: 1])
    with pytest.raises(ZeroDivisionError):
        side_by_side([lambda: 1, lambda: 1 / 0])
    assert side_by_side([lambda: 1, lambda: 2, lambda: 3]) == [1, 2, 3]
    assert os.sched_getaffinity(0) == before


def test_helpers_that_are_no_longer_wanted_stop():
    forgotten = side_by_side([threading.current_thread] * 3)[1:]
    for n_tasks in range(4, 9):
        side_by_side([threading.current_thread] * n_tasks)
    for thread in forgotten:
        thread.join(60)
        assert not thread.is_alive()
