"""How long work behaves: progress on a terminal, and threads."""

import os
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np

Item = TypeVar("Item")
_KEPT_BYTES = 30 * 2**20

_lock = threading.Lock()
_users: list[Any] = []


def progress(items: Iterable[Item], label: str, total: int | None = None) -> Iterable[Item]:
    """A progress bar, shown only on a terminal and only once the work has taken a second."""
    if sys.stderr is None or not sys.stderr.isatty():
        return items
    from tqdm import tqdm

    return tqdm(items, desc=label, total=total, delay=1.0, leave=False)


@contextmanager
def waiting(label: str) -> Iterator[None]:
    """The same for one long call that has no steps to count: the bar counts its seconds."""
    done = threading.Event()
    seconds = iter(lambda: done.wait(1.0), True)
    if (shown := progress(seconds, label)) is seconds:
        yield
        return
    ticker = threading.Thread(target=list, args=(shown,), daemon=True)
    ticker.start()
    try:
        yield
    finally:
        done.set()
        ticker.join()


@contextmanager
def single_threaded() -> Iterator[None]:
    """One BLAS thread. The matrices here are small, and numpy's and scipy's pools fight over them."""
    # Once it has freed a block this large, glibc keeps smaller ones for reuse. Otherwise it gives back every
    # temporary array, and fetching their pages again can take a third of a fit's time.
    # No page is touched here.
    np.empty(_KEPT_BYTES, dtype=np.uint8)
    with _lock:
        # Fits in several threads share one limit, and the last to leave lifts it.
        _users.append(_users[0] if _users else _thread_pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limit = _users.pop()
            if not _users:
                limit.restore_original_limits()


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _renew_lock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
