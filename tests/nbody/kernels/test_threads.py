import threading

import pytest

from nbody.kernels.threads import Threads


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize("tasks", [0, 1, 3, 200])
def test_each_task_is_done_once_and_results_keep_their_order(count, tasks):
    done = []
    assert Threads(count).map(lambda task: done.append(task) or -task, range(tasks)) == [
        -task for task in range(tasks)
    ]
    assert sorted(done) == list(range(tasks))


def test_a_held_up_thread_is_relieved_of_its_other_tasks():
    done, others_are_done = [], threading.Event()

    def work(task):
        if task == 0:
            return others_are_done.wait(60)
        done.append(task)
        if len(done) == 9:
            others_are_done.set()
        return True

    assert all(Threads(2).map(work, range(10)))


@pytest.mark.parametrize("bad", [0, 9])
def test_an_error_in_any_thread_reaches_the_caller(bad):
    with pytest.raises(ZeroDivisionError):
        Threads(3).map(lambda task: 1 / (task - bad), range(10))
