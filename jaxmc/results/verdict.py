"""The faults that a run's own points cannot settle, each of which takes a few more."""

import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from .._core.arrays import cond, to_host, xp
from .._core.compile import kernel
from .._core.numerics import LOG_2, frozen, log_abs, real
from .._core.threefry import seed
from ..domains import Region
from ..engine.loop import Tally
from ..problem.problem import Problem
from .agreement import disagrees
from .coverage import misses_mass
from .status import Fault
from .summary import Summary


def judged(
    summary: Summary,
    tally: Tally,
    harmful: Bool[Array, ""],
    problem: Problem,
    key: PRNGKeyArray,
    n: int,
    batch: int,
) -> Summary:
    """`harmful` says whether the tally's offenders are."""
    orientation, moments = problem.orientation(), tally.moments
    faults, counts = summary.faults, orientation != 0
    if isinstance(region := problem.over, Region):
        find = lambda: to_host(kernel(Region.nan_limits, frozen(region), summary.offender))
        broken = cond(harmful, find, lambda: np.zeros(region.shape, bool))
        empty = region.empty_axes().astype(np.int32)
        broken = broken & (xp.cumsum(empty) == empty)  # no point gets past an empty axis
        summary = summary._replace(offender=xp.where(broken, np.nan, summary.offender))
        faults, counts = faults | Fault.nan_limit.when(broken.any()), counts | broken.any()
    harmful = harmful & counts
    faults = faults | Fault.non_finite.when(harmful)
    if not problem.covered:
        log_norm = real(0)
        if problem.normalised:
            log_norm = log_abs(moments.mean[-1].mean()) + moments.exponent[-1, 0] * LOG_2
        missed = misses_mass(problem, seed(key, 7), summary, log_norm, n, batch)
        faults = faults | Fault.uncovered.when(missed & (orientation != 0))
    is_astray = disagrees(problem.source, seed(key, 9), problem.relative, n)
    faults = faults | Fault.mismatch.when(is_astray)

    # A column is spoiled by its own values, and by those of a control or the normalising weight.
    own, others = xp.split(xp.where(harmful, tally.offenders.total, 0.0), [problem.outputs])
    spoiled = xp.where(others.sum() == 0, own, np.nan)
    error = xp.where(spoiled == 0, summary.error, np.nan)
    return summary._replace(mean=summary.mean + spoiled * orientation, error=error, faults=faults)
