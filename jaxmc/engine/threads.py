"""Keeping a CPU's cores busy outside a transformation.

XLA shares each operation among the cores, and a cheap integrand's are too short for that to pay.
Whole runs of chunks are shared instead.
"""

import contextvars
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

_MOST_THREADS = 8  # each costs some Python, which the others wait for


def count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def dispatch(calls: Sequence[Callable[[], Any]], threads: int) -> list:
    """Each call's result. JAX runs one thread's calls in turn, and different threads' at once.

    The first call is made here, so whatever is traced is traced in the user's own thread.
    """
    if (threads := min(threads, len(calls))) == 1:
        return [call() for call in calls]
    settings, results = _settings(), {0: calls[0]()}

    def take_turns(first: int) -> None:
        with jax.enable_x64(settings["jax_enable_x64"]):
            if _settings() == settings:  # a context manager holds for its own thread alone
                results.update({i: calls[i]() for i in range(first, len(calls), threads)})

    with ThreadPoolExecutor(threads - 1) as pool:
        others = [
            pool.submit(contextvars.copy_context().run, take_turns, i) for i in range(1, threads)
        ]
        take_turns(threads)
        for other in others:
            other.result()
    return [results[i] if i in results else call() for i, call in enumerate(calls)]


def _settings() -> dict[str, Any]:
    return {**jax.config.values, "mesh": jax.sharding.get_abstract_mesh()}
