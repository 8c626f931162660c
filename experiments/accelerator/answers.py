"""Answers against exact values and against the same key on the CPU, and intervals' coverage."""

import time
import traceback

import jax
import numpy as np
from scipy import stats

import jaxmc

from . import cases
from .worker import on_cpu

KEY = jax.random.key(0)
FALSE_ALARM = 1e-5  # the chance that one interval misses on a sound device
_ROUNDING = 2e-5  # of a float32 result, with the devices' own special functions


def holds(estimate, exact):
    low, high = (np.asarray(end, float) for end in estimate.interval(1 - FALSE_ALARM))
    return bool(estimate.ok and np.all((low <= exact) & (exact <= high)))


def check(group):
    for case in getattr(cases, group)():
        began = time.perf_counter()
        try:
            result = judged(case)
        except Exception:  # the other cases may still work
            result = dict(passed=False, error=traceback.format_exc(limit=-3))
        yield dict(name=case.name, **result, seconds=round(time.perf_counter() - began, 1))


def judged(case):
    found = case.run(key=KEY)
    value, error = _value_and_error(case, found)
    gap = np.abs(value - case.exact)
    is_right = holds(found, case.exact) if case.rtol is None else np.all(gap <= 5 * error)
    result = dict(passed=bool(is_right), exact=_shown(case.exact), found=_shown(value))
    if case.rtol is None:
        result |= dict(stderr=_shown(error), ok=bool(found.ok))
    if on_cpu():
        return result

    with jax.default_device(jax.devices("cpu")[0]):
        there, its_error = _value_and_error(case, case.run(key=jax.random.key(0)))
    # Rounding moves a few points across an edge, and may tip a search to another proposal.
    allowed = 6 * np.hypot(error, its_error) if case.searches else error / 4
    agrees = bool(np.all(np.abs(value - there) <= allowed + _ROUNDING * np.abs(value)))
    return result | dict(passed=result["passed"] and agrees, cpu=_shown(there))


def _value_and_error(case, found):
    if case.rtol is None:
        return np.asarray(found.value, float), np.asarray(found.stderr, float)
    return np.asarray(found, float), case.rtol / 5 * np.abs(case.exact)


def _shown(numbers):
    return float(np.ravel(numbers)[0])


def coverage():
    """Intervals from a few replicates are not exact, so 93% is enough."""
    count, cube = 500 if on_cpu() else 4000, jaxmc.Box(0, 1, dim=3)
    least = stats.binom.ppf(FALSE_ALARM, count, 0.93) / count
    for sampler in (jaxmc.IID(), jaxmc.Sobol(), jaxmc.Lattice()):
        run = lambda key, s=sampler: jaxmc.integrate(cases.bell, cube, key=key, n=4096, sampler=s)
        intervals = jax.jit(jax.vmap(lambda key, run=run: run(key).interval()))
        low, high = intervals(jax.random.split(KEY, count))
        share = float(((low <= cases.SIDE**3) & (high >= cases.SIDE**3)).mean())
        name = f"95% intervals, {type(sampler).__name__}"
        yield dict(name=name, passed=bool(share >= least), cover=share, keys=count)
