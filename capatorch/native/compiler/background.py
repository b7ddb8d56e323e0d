"""Python sees Ctrl-C only while its main thread runs Python, so long native calls go to other threads."""

import threading
from collections.abc import Callable
from concurrent import futures


def in_background(task: Callable[[], None], copies: int = 1, stop: Callable[[], None] | None = None) -> None:
    """Run `task` on `copies` threads and wait. If the wait is interrupted, `stop` tells them to end."""
    outcomes: list[futures.Future] = [futures.Future() for _ in range(copies)]

    def run(outcome: futures.Future) -> None:
        try:
            task()
        except BaseException as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(None)

    try:
        # New threads for each call, since a pool would be dead in a forked process.
        for outcome in outcomes:
            threading.Thread(target=run, args=(outcome,), daemon=True).start()
        # On Windows, a wait without a timeout cannot be interrupted.
        while futures.wait(outcomes, timeout=0.1).not_done:
            pass
    except BaseException:
        if stop is not None:
            stop()
            futures.wait(outcomes, timeout=0.5)
        raise
    for outcome in outcomes:
        outcome.result()
