"""The pipeline: sampler, proposal, integrand, moments, summary."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from .. import _reading as reading
from .._arrays import eager, pick, take
from .._checks import as_key
from .._compile import orchestrate
from .._numerics import frozen, real
from .._threefry import seed, uniforms
from .._traced import Result, as_constant
from ..distributions import AbstractReweighted
from ..distributions.base import require_map
from ..engine.gradient import Replay, differentiable_moments, moments_of_chunk
from ..engine.groups import ANY_BATCH, Room, in_groups
from ..engine.loop import Tally, accumulate, tally_of_chunk
from ..engine.masking import weigh_masked
from ..engine.moments import Moments
from ..engine.offenders import Offenders
from ..engine.schedule import Schedule, affordable, first_block
from ..engine.sweep import Job
from ..engine.weights import NOTHING
from ..problem.allocation import allocate, require_tiling
from ..problem.observe import values_in_probit
from ..problem.problem import Problem
from ..problem.surrogate import Surrogate
from ..report.derivatives import attach_derivatives
from ..report.estimate import Estimate, build
from ..report.status import Fault
from ..report.summary import LEAST_HITS, Summary, summarise, to_digits, within_tolerance
from ..report.verdict import judged
from ..samplers import (
    IID,
    AbstractSampler,
    Antithetic,
    Lattice,
    Layout,
    Sobol,
    Stratified,
)
from ..samplers.points import require_sampler
from .checks import show_to_checkify
from .jobs import chunk_size_for, make_jobs, reweighing
from .options import Options

_HITS_TO_STOP = 5 * LEAST_HITS  # stopping on fewer would favour runs whose variance came out low
_TO_TRUST_SURROGATE = 2**17  # it meets a tolerance at once, and only points show what it lacks
_LARGEST_COVARIANCE = 2048
_HELD_IN_ONE_PASS = 2**22  # numbers


def suited(problem: Problem, sampler: AbstractSampler) -> Problem:
    """The problem as this sampler is to run it."""
    require_sampler(sampler)
    if isinstance(sampler, Stratified):
        require_tiling(sampler, problem.over)
    if isinstance(sampler, Lattice) and isinstance(problem.proposal, AbstractReweighted):
        proposal = problem.proposal.for_lattice()
        problem = problem._replace(
            proposal=proposal, drops_overflow=proposal is not problem.proposal
        )
    if isinstance(problem.proposal, AbstractReweighted):
        return problem._replace(proposal=problem.proposal.settled())
    return problem


def in_numpy_if_able(problem: Problem, sampler: AbstractSampler) -> Problem:
    is_able = type(sampler) in (IID, Antithetic, Sobol, Lattice)
    return problem.in_numpy_if_able() if is_able else problem


def estimate(problem: Problem, sampler: AbstractSampler, key: Any, options: Options) -> Estimate:
    surrogate = getattr(problem.proposal, "surrogate", None) if type(sampler) is Lattice else None
    problem = in_numpy_if_able(suited(problem, sampler), sampler)
    if isinstance(surrogate, Surrogate) and problem.takes_surrogate:
        problem = problem._replace(surrogate=surrogate.settled())
    return orchestrate(_estimate, problem, sampler, as_key(key), options, mesh=options.devices.mesh)


def _estimate(problem: Problem, *how: Any) -> Estimate:
    if (surrogate := frozen(problem.surrogate)) is not None:
        alone = problem._replace(proposal=None, surrogate=None)
        values = as_constant(values_in_probit, alone, surrogate.probes, surrogate.exponent)
        problem = problem._replace(surrogate=surrogate.if_alike(values))
    return build(run(problem, *how), problem.f.output.packing)


def run(
    problem: Problem,
    sampler: AbstractSampler,
    key: PRNGKeyArray,
    options: Options,
    spent: int = 0,
    met: Offenders | None = None,
) -> Summary:
    """Estimate the problem's integral, having `spent` some of `options.n` and `met` offenders."""

    def on_platform(options: Options) -> Summary:
        planned = Run.of(problem, sampler, key, options, spent)
        if planned.is_small:
            return planned.in_one_pass(met)
        return planned.differentiable(*planned.measure(met))

    return for_platform(on_platform, problem, options)


def for_platform(work: Callable[[Options], Result], problem: Problem, options: Options) -> Result:
    """`work`, with chunks that suit the platform which it will run on."""
    is_few = options.n <= _few(problem, options.chunk_size) and options.tolerance is None
    if problem.opaque or is_few:  # a program that calls a black box cannot be exported
        return work(options)
    return options.devices.on_any_platform(lambda devices: work(options._replace(devices=devices)))


def _few(problem: Problem, chunk_size: int) -> int:
    """So many points are one chunk on any platform."""
    in_cache = chunk_size_for(problem, True, problem.footprint)
    return chunk_size or max(in_cache, _HELD_IN_ONE_PASS // _held(problem))


def _held(problem: Problem) -> int:
    """About how many numbers a point leaves for its derivative."""
    return 2 * problem.dim + 8 * problem.columns + problem.footprint


class Run(NamedTuple):
    """The steps of `run`, for estimators that do something between them."""

    problem: Problem
    key: PRNGKeyArray
    options: Options
    jobs: list[Job]
    schedule: Schedule
    spent: int
    asked_chunk_size: int  # 0 for the default

    @staticmethod
    def of(
        problem: Problem,
        sampler: AbstractSampler,
        key: PRNGKeyArray,
        options: Options,
        spent: int = 0,
        by_replicate: bool = True,
    ) -> "Run":
        """With `by_replicate`, each replicate may have a job of its own."""
        require_feasible(problem, options)
        if not isinstance(sampler, IID):
            require_map(problem.source)
        if not eager():
            reading.mark(seed(key)[0], reading.ESTIMATE_KEY)
        n, on_cpu = options.n - spent, options.devices.on_cpu
        block = None if options.tolerance is None else first_block(n, options.chunk_size)
        asked, default = options.chunk_size, chunk_size_for(problem, on_cpu, problem.footprint)
        default = n if not eager() and default < n <= _few(problem, 0) else default
        options = options._replace(chunk_size=asked or default)
        if isinstance(sampler, Stratified) and sampler.allocation == "optimal":
            sizes = (n, block or n, options.chunk_size)
            sampler, pilot = as_constant(allocate, sampler, problem, seed(key, 1), *sizes)
            n, spent = n - pilot, spent + pilot
        layout = _arrange(problem, sampler, n, block or n)
        if block is not None and not on_cpu:  # a smaller chunk would be no quicker
            block = max(block, min(n // 16, options.chunk_size))
        jobs, schedule = make_jobs(problem, sampler, key, layout, options, block, by_replicate)
        return Run(problem, key, options, jobs, schedule, spent, asked)

    def posed(self, problem: Problem) -> "Run":
        """The same points for another integrand, as far as a derivative goes."""
        if eager():
            return self
        return self._replace(problem=problem, jobs=[reweighing(self.jobs[0], problem)])

    def _summarise(self, tally: Tally, stage: Array | int) -> tuple[Summary, Array]:
        schedule, prefixes = self.schedule, self.jobs[0].prefixes
        counts = to_digits([self.spent + schedule.evaluations(stop) for stop in schedule.stops])
        what = (self.problem, schedule.layout, prefixes, self.options.covariance)
        return summarise(tally, *what, take(counts, stage))

    def _within_tolerance(self, summary: Summary) -> tuple[Array, Array]:
        partners = self.problem.f.output.packing.partners()
        return within_tolerance(summary, partners, *frozen(self.options.tolerance))

    def _converged(self, tally: Tally) -> Bool[Array, ""]:
        is_met, ess = self._within_tolerance(self._summarise(tally, 0)[0])
        evaluated = tally.moments.positions[0, 0] * self.schedule.layout.lanes + self.spent
        pointless = (2 * tally.offenders.number > evaluated) | (self.problem.orientation() == 0)
        if (surrogate := self.problem.surrogate) is not None:
            is_met &= ~surrogate.helps | (evaluated - self.spent >= _TO_TRUST_SURROGATE)
        return (is_met & (ess >= _HITS_TO_STOP)).all() | pointless

    def accumulate(self, met: Offenders | None = None) -> tuple[Tally, Array]:
        """The tally, and the last stage run."""
        return accumulate(
            frozen(self.jobs),
            self.schedule,
            self.options.devices,
            None if self.options.tolerance is None else self._converged,
            self.options.progress,
            met or self._no_offenders(),
        )

    def _no_offenders(self) -> Offenders:
        return Offenders.none(self.problem.columns, self.problem.source.shape)

    def conclude(self, tally: Tally, stage: Array) -> tuple[Summary, Array]:
        """The summary with all its faults, and the auxiliary columns' coefficients."""
        options, (summary, coefficients) = self.options, self._summarise(tally, stage)
        batch = options.chunk_size if eager() else min(options.chunk_size, options.n)
        summary = judged(summary, tally, self.problem, self.key, options.n, batch)
        if options.tolerance is not None:
            is_met = self._within_tolerance(summary)[0].all()
            summary = summary._replace(faults=summary.faults | Fault.not_converged.when(~is_met))
        return summary, coefficients

    def measure(self, met: Offenders | None = None) -> tuple[Summary, Moments, Array, Array]:
        """`accumulate` and `conclude`: all that `differentiable` needs."""

        def both() -> tuple[Summary, Moments, Array, Array]:
            tally, stage = self.accumulate(met)
            summary, coefficients = self.conclude(tally, stage)
            return summary, tally.moments, stage, coefficients

        return self.in_groups(both)

    def in_groups(self, measure: Callable[[], Result]) -> Result:
        """`measure()`, with no derivative and with flat memory under `vmap`."""
        self._show_to_checkify()
        return in_groups(measure, self.room, freeze=True)

    def _show_to_checkify(self) -> None:
        if not eager() and not self.problem.f.output.has_effects:
            show_to_checkify(self.problem.f, self.jobs[0].draw, self.schedule)

    @property
    def room(self) -> Room:
        """Under `vmap`, a group fills a chunk. Small integrals may take more, to stay one pass."""
        problem, points = self.problem, self.schedule.width * self.schedule.layout.lanes
        chunk = chunk_size_for(problem, self.options.devices.on_cpu, problem.footprint)
        group = max((self.asked_chunk_size or chunk) // points, 1)
        is_roomy = self.is_small and not self.asked_chunk_size
        return Room(max(affordable(_held(problem)) // points, group) if is_roomy else group, group)

    @property
    def is_small(self) -> bool:
        """Whether it is traced, and so short that its points may as well be kept."""
        schedule, options = self.schedule, self.options
        is_plain = options.devices.mesh is None and not (eager() or options.progress)
        is_one_chunk = schedule.stops == (1,) and schedule.width == schedule.layout.length
        return is_plain and is_one_chunk and options.n <= _few(self.problem, 0)

    def in_one_pass(self, met: Offenders | None) -> Summary:
        """`measure` and `differentiable`, with no loop and no second visit."""
        job, layout, stage = self.jobs[0], self.schedule.layout, np.int32(0)

        def work() -> tuple:
            chunk = job.draw(self.schedule.place(stage, 1))
            masked = weigh_masked(job.moving, chunk, self.problem.f.output.exponentials)

            def judge() -> tuple:
                tally = tally_of_chunk(job, layout, chunk, masked.raw, met or self._no_offenders())
                summary, coefficients = self.conclude(tally, stage)
                return summary, tally.moments, coefficients

            summary, moments, coefficients = in_groups(judge, ANY_BATCH, freeze=True)
            replay = self._replay(moments, stage, coefficients)
            return summary, *moments_of_chunk(replay, self.options.covariance, chunk, masked)

        self._show_to_checkify()
        return attach_derivatives(*in_groups(work, self.room), self._factor())

    def differentiable(
        self, summary: Summary, moments: Moments, stage: Array, coefficients: Array
    ) -> Summary:
        if eager():
            return summary
        means, spread = differentiable_moments(
            self._replay(moments, stage, coefficients),
            schedule=self.schedule,
            devices=self.options.devices,
            covariance=summary.covariance is not None,
        )
        return attach_derivatives(summary, means, spread, self._factor())

    def _factor(self) -> Array | None:
        problem = self.problem
        return None if problem.normalised else problem.scale().mantissa * problem.stretch()

    def _replay(self, moments: Moments, stage: Array, coefficients: Array) -> Replay:
        problem, job, layout = self.problem, self.jobs[0], self.schedule.layout
        exponent = moments.exponent[:, 0]
        # A column of zeros has no scale of its own, but may well have a derivative.
        unit = exponent[-1] if problem.normalised else real(0)
        exponent = jnp.where(exponent > NOTHING, exponent, unit)
        is_lone_net = layout.nested and layout.replicates == 1
        return Replay(
            draw=job.draw,
            weigh=job.moving,
            layout=layout,
            exponent=exponent,
            means=moments.mean,
            spare=as_constant(_at_spare_point, problem, self.key, exponent)
            if is_lone_net
            else None,
            coefficients=coefficients,
            n=moments.positions[0, 0] * layout.lanes,
            chunks=pick(np.array(self.schedule.stops, np.int32), stage),
            may_overflow=problem.f.output.exponentials,
            ahead=job.ahead,
            room=self.room,
        )


def _at_spare_point(problem: Problem, key: PRNGKeyArray, exponent: Array) -> Array:
    u = uniforms(seed(key, 15), problem.dim, np.zeros(1, np.uint32))
    weighted = problem.weigh(problem.draw(u))[0]
    return weighted.only(weighted.finite()).in_units_of(exponent)[:, 0]


def require_feasible(problem: Problem, options: Options) -> None:
    if options.covariance and problem.outputs > _LARGEST_COVARIANCE:
        raise ValueError(
            f"`covariance=True` would need a {problem.outputs} × {problem.outputs} matrix for "
            f"outputs of shape {', '.join(map(str, problem.f.output.packing.shapes))}. At most "
            f"{_LARGEST_COVARIANCE} components fit: return fewer, or use `stderr` alone."
        )
    problem.require_shareable(options.devices.mesh)


def _arrange(problem: Problem, sampler: AbstractSampler, n: int, block: int) -> Layout:
    """The sampler's layout, in independent folds if coefficients are to be fitted."""
    dim = problem.dim
    layout = sampler.layout(n, dim, block)
    if not 0 < layout.n <= n or (layout.error_from == "replicates" and layout.replicates < 2):
        raise ValueError(
            f"`sampler` must lay out 1 to {n} points, in 2 or more replicates: {layout}"
        )
    if layout.error_from == "replicates" or not len(problem.controls.fitted):
        return layout
    # Folds coarsen strata, so those get two. Otherwise take the number that wastes least.
    least = sampler.count(dim, 1) if isinstance(sampler, Stratified) else 2
    most = min(layout.length // least, 2 if isinstance(sampler, Stratified) else 8)
    folds = max(range(1, most + 1), key=lambda k: (k > 1, -(layout.length % k), k), default=1)
    layout = sampler.layout(n // folds, dim, max(block // folds, 1))
    return dataclasses.replace(layout, replicates=folds)
