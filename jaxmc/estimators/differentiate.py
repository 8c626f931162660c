"""Giving a run's summary its derivatives: in the same pass if it is small, or in a second."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.arrays import eager, is_traced, pick
from .._core.groups import ANY_BATCH, in_groups
from .._core.numerics import clip, real, with_derivative_of
from .._core.threefry import seed, uniforms
from .._core.traces.traced import as_constant
from ..domains import AbstractDomain
from ..engine.gradient import differentiable_moments, moments_of_chunk
from ..engine.loop import tally_of_chunk
from ..engine.masking import weigh_masked
from ..engine.moments import Moments
from ..engine.replay import Replay
from ..engine.weights import NOTHING
from ..problem.lines import edge_of
from ..problem.problem import Problem
from ..results.derivatives import attach_derivatives
from ..results.non_finite import judge_chunk
from ..results.summary import Summary
from ..results.survey import offenders_met
from .steps import Run

_SPARE_POINTS = 8
_SPARE, _LINES = 15, 17  # independent streams of the user's key


def in_one_pass(run: Run) -> Summary:
    """Measure a small run and make it differentiable, with no loop and no second visit."""
    job, layout, stage = run.jobs[0], run.schedule.layout, np.int32(0)

    def work() -> tuple:
        assert job.moving is not None
        chunk = job.draw(run.schedule.place(stage, 1))
        masked = weigh_masked(job.moving, chunk, run.problem.f.output.exponentials)

        def judge() -> tuple:
            seen = offenders_met(run.problem), chunk.drawn.x, masked.raw
            offenders, harmful = judge_chunk(run.problem, *seen, run.batch)
            tally = tally_of_chunk(job, layout, chunk, masked.raw, offenders)
            summary, coefficients = run.conclude(tally, stage, harmful)
            return summary, tally.moments, coefficients

        summary, moments, coefficients = in_groups(judge, ANY_BATCH, freeze=True)
        replay = _replay(run, moments, stage, coefficients)
        return summary, *moments_of_chunk(
            replay, run.options.covariance, chunk, masked, run.schedule
        )

    run.show_to_checkify()
    grouped = lambda: in_groups(work, run.room)
    if not (run.options.staged or run.problem.f.output.has_effects):
        grouped = jax.checkpoint(grouped)  # with no `jit`, a batch's residuals would all be stored
    summary, means, spread = grouped()
    return attach_derivatives(summary, means, spread, _factor(run.problem))


def differentiable(
    run: Run, summary: Summary, moments: Moments, stage: Array, coefficients: Array
) -> Summary:
    if eager():
        return summary
    means, spread = differentiable_moments(
        _replay(run, moments, stage, coefficients),
        schedule=run.schedule,
        devices=run.options.devices,
        covariance=summary.covariance is not None,
    )
    return attach_derivatives(summary, means, spread, _factor(run.problem))


def _factor(problem: Problem) -> Array | None:
    if problem.normalised:
        return None
    factor = problem.scale().mantissa * problem.stretch()
    bounds = [leaf for leaf in jax.tree.leaves(problem.over) if eqx.is_inexact_array(leaf)]
    if problem.covered or not (isinstance(problem.over, AbstractDomain) and is_traced(bounds)):
        return factor
    # An empty domain's value is exact, but another proposal has no point in it to give a slope.
    unknown = real(jnp.where(problem.orientation() == 0, np.nan, 0.0))
    return with_derivative_of(factor, factor + unknown * sum(real(b).sum() for b in bounds))


def _replay(run: Run, moments: Moments, stage: Array, coefficients: Array) -> Replay:
    problem, job, layout = run.problem, run.jobs[0], run.schedule.layout
    assert job.moving is not None
    exponent = moments.exponent[:, 0]
    # A column of zeros has no scale of its own, but may well have a derivative.
    unit = exponent[-1] if problem.normalised else real(0)
    exponent = jnp.where(exponent > NOTHING, exponent, unit)
    return Replay(
        draw=job.draw,
        weigh=job.moving,
        layout=layout,
        exponent=exponent,
        means=moments.mean,
        spare=_spare_baseline(run, exponent),
        coefficients=coefficients,
        n=moments.positions[0, 0] * layout.lanes,
        chunks=pick(np.array(run.schedule.stops, np.int32), stage),
        may_overflow=problem.f.output.exponentials,
        pathwise=problem.gradient == "pathwise",
        ahead=job.ahead,
        room=run.room,
        edge=edge_of(problem, seed(run.key, _LINES), run.schedule, job.moving.axes),
    )


def _spare_baseline(run: Run, exponent: Array) -> Array | None:
    """A baseline from a few more points of the distribution, where the run's own give none.

    A lone net has no independent points. Under a proposal the mean itself would do harm: it is
    multiplied by weights that are huge where a rare event does not occur. So this is the value
    nearest to zero, which is the constant that the integrand has almost everywhere.
    """
    problem, layout = run.problem, run.schedule.layout
    is_lone_net = layout.nested and layout.replicates == 1
    if not problem.has_baseline or (problem.proposal is None and not is_lone_net):
        return None
    if problem.f.output.has_effects:  # it would be evaluated even with no derivative
        return jnp.zeros_like(exponent)

    def nearest_zero() -> Array:
        plain = problem._replace(proposal=None, relative=True, gradient="score")
        index = np.arange(1 if problem.proposal is None else _SPARE_POINTS, dtype=np.uint32)
        weighted = plain.weigh(plain.draw(uniforms(seed(run.key, _SPARE), plain.dim, index)))
        values = weighted.only(weighted.finite()).in_units_of(exponent)
        return jnp.nan_to_num(clip(0.0, values.min(axis=1), values.max(axis=1)), posinf=0, neginf=0)

    return as_constant(nearest_zero)
