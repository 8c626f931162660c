import enum

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from .._core.arrays import on_host, pick, take, xp


class Status(eqx.Enumeration):
    """What only the samples could reveal. `Status[status]` is the message."""

    success = "Nothing suggests that the result is unsound."
    divergent = (
        "The integral is still growing where floats end, so it diverges, or converges too slowly "
        "to tell. If it is finite, change variables to shorten its tail or soften its singularity."
    )
    nan_limit = (
        "A limit of the `Region` was NaN. In `non_finite_point`, the first NaN is on its axis. "
        "Narrow the earlier limits to where it is defined."
    )
    shared_points = (
        "Some of the merged runs had the same key, or one was merged twice, so the error bar is "
        "too small. Give each run a key of its own, from `jax.random.split` or `fold_in`."
    )
    non_finite = (
        "The integrand or its weight was NaN or infinite at some points. See `non_finite_count` "
        "and `non_finite_point`. Mend the function there, or leave those points out of the domain."
    )
    uncovered = (
        "The proposal is zero where the integrand is not, so part of the integral is missing. "
        "Widen it, or put it in a `Mixture` with a distribution that covers the whole domain."
    )
    mismatch = (
        "A distribution's points do not follow its density, so the value is wrong. Build an "
        "`External` anew from its parameters, and check that its density is zero off its support. "
        "Build a `Transformed` outside `jit`, to see where `inverse` does not undo `forward`."
    )
    unresolved = (
        "Floats are too coarse where the integral lies: at a sharp peak or singularity, in a far "
        "tail, or in a narrow domain far from zero. Shift that place to zero, or use float64."
    )
    missed_hint = (
        "The proposal did not reach some of the `hints`, so what lies there is missing. Raise `n`, "
        "which follows more separate places, or split the domain between them."
    )
    missed_mass = (
        "The search saw mass that the final run did not reach, or had no room for more modes, so "
        "the value may be too low. Raise `n`. Under `jit`, return a logarithm with `log=True`, "
        "for which it searches harder. "
        "If modes are copies of one another, integrate over one, and multiply by their number."
    )
    out_of_range = (
        "The function left the range from 0 to `height`, so part of it was cut off. Raise "
        "`height`, or use `integrate`, which needs no bound and is more accurate."
    )
    low_envelope = (
        "The function was above the envelope or below zero, so the points do not follow it. "
        "Raise `bound` above `largest_ratio`, or use an envelope with heavier tails."
    )
    no_hits = (
        "Saw nothing: the integrand was zero at every point, so this is no evidence that the "
        "integral is zero. Narrow the domain, or sample nearer to where the integrand lies."
    )
    few_hits = (
        "Too few points carry the estimate for its error bar to mean anything. Raise `n` (at least "
        "10 points must contribute), or sample more where the integrand is large."
    )
    heavy_tail = (
        "The weighted values have a heavy tail (see `tail_index`), so the variance may be infinite "
        "and the error bar too small. Sample more in the tails and where the integrand is large, "
        "or change variables to soften a singularity."
    )
    not_converged = (
        "The cap `n` was reached before the tolerance. The error bar is sound but larger than "
        "asked for. Raise `n`, or loosen `rtol` or `atol`."
    )
    few_accepted = (
        "Fewer than `n` points were accepted within `max_draws`. Only the first `count` are valid. "
        "Raise `max_draws`, or use a tighter envelope."
    )


class Fault(enum.IntEnum):
    """Bits for everything that went wrong, gravest first. Saved files hold these numbers."""

    nan_limit = 4096
    divergent = 512
    non_finite = 1
    uncovered = 2
    mismatch = 1024
    unresolved = 2048
    missed_hint = 8192
    missed_mass = 16384
    shared_points = 32768
    out_of_range = 4
    low_envelope = 8
    no_hits = 16
    few_hits = 32
    heavy_tail = 64
    not_converged = 128
    few_accepted = 256

    def when(self, condition: Bool[Array, ""] | bool) -> Int[Array, ""]:
        return xp.where(condition, np.int32(self.value), np.int32(0))


STATUSES = ["success", *(fault.name for fault in sorted(Fault))]  # saved files hold these places
# A status is a pytree of one integer, and picking it directly compiles nothing.
_CODES = np.array([jax.tree.leaves(getattr(Status, name))[0] for name in STATUSES])


def nth_status(number: Int[Array, "*batch"]) -> Status:
    return jax.tree.map(lambda _: xp.asarray(take(_CODES, number)), Status.success)


def status_of(faults: Int[Array, "*batch"]) -> Status:
    """The gravest of the faults."""
    bits = np.array([0, *Fault], np.int32).reshape(-1, *(1,) * faults.ndim)
    codes = _CODES[[0, *(STATUSES.index(fault.name) for fault in Fault)]]
    code = pick(codes, xp.argmax(faults[None] & bits != 0, axis=0))
    return jax.tree.map(lambda _: xp.asarray(code), Status.success)


@on_host
def succeeded(status: Status) -> Bool[Array, "*batch"]:
    return jax.tree.leaves(status)[0] == _CODES[0]


class Origin(enum.IntEnum):
    """Bits for how an estimate was asked for, which decide how it prints. Saved files hold them."""

    log = 1
    adapted = 2


def describe(faults: int, adapted: bool = False) -> str:
    """The name and message of the gravest fault, and what jaxmc offers that was not yet tried."""
    fault = next(fault for fault in Fault if faults & fault)
    text = f"{fault.name}: {Status[getattr(Status, fault.name)]}"  # type: ignore[misc]
    if fault not in (Fault.no_hits, Fault.few_hits, Fault.heavy_tail, Fault.not_converged):
        return text
    if not adapted:
        return f"{text} Try `auto_integrate`, or a better `proposal`."
    return text + " If you know where it lies, pass `hints`, or give its margin to a `cut`." * (
        fault != Fault.not_converged
    )
