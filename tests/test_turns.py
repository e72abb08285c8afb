import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import pytest

from gpuclean.support import turns


def test_one_computes_while_another_waits():
    shared, inside, met, counts = turns.Turns(1), [], threading.Barrier(2, timeout=20), []

    def compute():
        inside.append(1)
        threading.Event().wait(0.01)
        counts.append(len(inside))
        inside.pop()

    def work(_):
        with shared.taken():
            compute()
            with turns.waiting():
                met.wait()  # The other can come here only if this turn was lent.
            compute()
            turns.give_up()
            met.wait()

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(work, range(4)))
    assert counts == [1] * 8


def test_a_stop_ends_each_task_at_its_next_turn():
    shared = turns.Turns(1)
    with pytest.raises(CancelledError), shared.taken(), turns.waiting():
        shared.stop()
    with pytest.raises(CancelledError), shared.taken():
        pass
