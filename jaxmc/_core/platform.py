"""Spelling one computation differently for a CPU and for an accelerator.

A trace may be lowered for any platform, so in general it holds both spellings.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

from jax import lax
from jaxtyping import PyTree

_on_accelerator = contextvars.ContextVar("on_accelerator", default=False)


@contextlib.contextmanager
def tracing_for(on_cpu: bool) -> Iterator[None]:
    """Leave what only helps a CPU out of a trace that no CPU will run."""
    token = _on_accelerator.set(not on_cpu)
    try:
        yield
    finally:
        _on_accelerator.reset(token)


def may_run_on_cpu() -> bool:
    return not _on_accelerator.get()


def by_platform(*, cpu: Callable[[], PyTree], accelerator: Callable[[], PyTree]) -> PyTree:
    if not may_run_on_cpu():
        return accelerator()
    return lax.platform_dependent(cpu=cpu, default=tracing_for(on_cpu=False)(accelerator))


def on_tpu_or_not(tpu: Callable[[], PyTree], other: Callable[[], PyTree]) -> PyTree:
    return lax.platform_dependent(tpu=tpu, default=other)
