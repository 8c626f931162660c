"""Judging NaN and infinity: a fault where the mass is, and harmless far out in a tail."""

import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._core.arrays import cond, count_like, largest_in_batch, stacked, xp
from .._core.groups import Room, in_groups
from .._core.numerics import frozen, log_abs, real
from ..engine.batches import in_batches
from ..engine.offenders import Offenders
from ..engine.weights import Drawn, Weighted
from ..problem.problem import Problem

_STEPS = np.arange(512)[::-1]
_SHARES = 2 ** (-_STEPS / 16 * (1 + _STEPS / 192))  # of the way, in steps of 4% near its end
_FADED = 1e-6
_NEIGHBOURS = 3


def is_harmful(problem: Problem, offenders: Offenders, batch: int) -> Bool[Array, ""]:
    suspect = offenders.merits[2] > -np.inf
    return if_rare(suspect, lambda: _breaks_down(problem, offenders, batch), suspect & False)


def is_broken_at(problem: Problem, x: Float[Array, "*point"]) -> Bool[Array, ""]:
    return in_batches(_are_broken, _measured(problem), x[..., None], 1)[0]


def _are_broken(problem: Problem, x: Float[Array, "*point n"]) -> Bool[Array, " n"]:
    return problem.weigh(Drawn(x, real(np.zeros(x.shape[-1])))).broken().any(axis=0)


def _measured(problem: Problem) -> Problem:
    """The problem, for points that no proposal drew."""
    return frozen(problem._replace(relative=False, covered=False, drops_overflow=False))


def judge_chunk(
    problem: Problem, met: Offenders, x: Array, raw: Weighted, batch: int
) -> tuple[Offenders, Bool[Array, ""]]:
    """Those `met` before and in a run of one chunk, and whether they are harmful."""

    def judge() -> tuple[Offenders, Bool[Array, ""]]:
        sound = raw.only(raw.finite())
        exponent = sound.exponent()
        offenders = met.add(x, raw, sound.in_units_of(exponent), exponent, may_branch=False)
        return offenders, _breaks_down(problem, offenders, batch)

    has_any = (real(~raw.finite()).max() > 0) | (met.number > 0)
    return if_rare(has_any, judge, (met, np.False_))


def if_rare(condition: Bool[Array, ""], work: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """Under `vmap` the members take turns, so that no memory is set aside for all of them."""
    if_any = lambda work: cond(largest_in_batch(condition), work, lambda: otherwise)
    one_on_each_device = Room(1, jax.device_count())
    return if_any(lambda: in_groups(lambda: if_any(work), one_on_each_device))


def _breaks_down(problem: Problem, offenders: Offenders, batch: int) -> Bool[Array, ""]:
    """Walk from the heaviest point toward two offenders. On both walks the integrand must fade
    to a negligible level before it breaks down."""
    measured = _measured(problem)
    both_walks = real(np.concatenate([_SHARES, -_SHARES]))
    walked = in_batches(_walk, (measured, offenders.points), both_walks, min(batch, 1024))
    logs, sound = (rows.reshape(-1, 2, len(_STEPS)) for rows in walked)
    steps = real(count_like(logs, len(_STEPS), np.int32))[None]
    reach = xp.where(sound.all(axis=0), len(_STEPS), steps).min(axis=1, keepdims=True)
    spans = stacked(steps < reach, (steps < reach) & (steps >= reach - _NEIGHBOURS))
    peak, last = xp.where(spans[:, None], logs[None], -np.inf).max(axis=3)
    faded = (last <= peak + math.log(_FADED)).all() & (peak.max(axis=0) > -np.inf).all()
    return (offenders.merits[2] > -np.inf) & ~(faded & (reach > _NEIGHBOURS).all())


def _between(start: Array, end: Array, shares: Array) -> Array:
    """By factors in a coordinate that keeps its sign, since scales may differ by many decades."""
    logs = log_abs(start) * (1 - shares) + log_abs(end) * shares
    straight = start * (1 - shares) + end * shares
    return xp.where(xp.sign(start) * xp.sign(end) > 0, xp.sign(start) * xp.exp(logs), straight)


def _walk(how: tuple[Problem, Array], shares: Float[Array, " n"]) -> tuple[Array, Array]:
    """Log masses at these shares of the way to the first offender, or if negative to the second,
    and whether they come from finite values at points of the support."""
    problem, witnesses = how
    start, first, second = witnesses[..., None]
    signed = shares[(None,) * (start.ndim - 1)]
    x = _between(start, xp.where(signed > 0, first, second), xp.abs(signed))
    weighted = problem.weigh(Drawn(x, xp.zeros_like(shares)))
    # Each step stands for a shell about the start, whose volume grows with the dimension.
    radius = xp.abs(x - start).reshape(-1, len(shares)).max(axis=0)
    log_masses = weighted.logarithm()[1] + problem.dim * log_abs(radius)[None]
    return log_masses, weighted.finite() & (problem.log_measure(x) > -np.inf)[None]
