"""Spelling one computation differently for a CPU and for an accelerator.

A trace under `jit` may be lowered for any platform, so it holds both spellings. Within either, and
in a program that is about to run, the platform is known and one will do.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

from jax import lax
from jaxtyping import PyTree

_on_cpu: contextvars.ContextVar[bool | None] = contextvars.ContextVar("on_cpu", default=None)


@contextlib.contextmanager
def tracing_for(on_cpu: bool | None) -> Iterator[None]:
    """Leave the other platform's spellings out of a trace. With None, nothing more is known."""
    token = _on_cpu.set(_on_cpu.get() if on_cpu is None else on_cpu)
    try:
        yield
    finally:
        _on_cpu.reset(token)


def may_run_on_cpu() -> bool:
    return _on_cpu.get() is not False


def by_platform(*, cpu: Callable[[], PyTree], accelerator: Callable[[], PyTree]) -> PyTree:
    if (on_cpu := _on_cpu.get()) is not None:
        return cpu() if on_cpu else accelerator()
    cpu, accelerator = tracing_for(True)(cpu), tracing_for(False)(accelerator)
    return lax.platform_dependent(cpu=cpu, default=accelerator)


def on_tpu_or_not(tpu: Callable[[], PyTree], other: Callable[[], PyTree]) -> PyTree:
    return other() if _on_cpu.get() else lax.platform_dependent(tpu=tpu, default=other)
