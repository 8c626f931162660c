"""A run, as the steps that plan it, measure it and judge it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Bool, PRNGKeyArray

from .._core.arrays import eager, take
from .._core.checks import require_size
from .._core.groups import Room, in_groups
from .._core.numerics import frozen
from .._core.threefry import seed
from .._core.traces.jaxprs import ESTIMATE_KEY, mark
from .._core.traces.traced import Result, as_constant
from ..distributions.base import require_map
from ..engine.loop import Tally, accumulate
from ..engine.moments import Moments
from ..engine.schedule import Schedule, affordable, first_block
from ..engine.sweep import Job
from ..problem.allocation import allocate
from ..problem.problem import Problem
from ..results.marks import mark_of_key
from ..results.non_finite import is_harmful
from ..results.status import Fault
from ..results.summary import LEAST_HITS, Summary, summarise, to_digits, within_tolerance
from ..results.survey import offenders_met, shortfall_of, surveyed
from ..results.verdict import judged
from ..samplers import IID, AbstractSampler, Layout, Stratified
from .checks import show_to_checkify
from .jobs import chunk_size_for, make_jobs, reweighing
from .options import Options

_HITS_TO_STOP = 5 * LEAST_HITS  # stopping on fewer would favour runs whose variance came out low
_LARGEST_COVARIANCE = 2048


def few_points(problem: Problem) -> int:
    """The number of points that fit in one chunk on any platform."""
    return chunk_size_for(problem, True, problem.footprint)


class Run(NamedTuple):
    """Estimators that do something between its steps use this in place of `run`."""

    problem: Problem
    key: PRNGKeyArray
    options: Options
    jobs: list[Job]
    schedule: Schedule
    spent: int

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
            mark(seed(key)[0], ESTIMATE_KEY)
        n, on_cpu = options.n - spent, options.devices.on_cpu
        block = None if options.tolerance is None else first_block(n, options.chunk_size)
        default = chunk_size_for(problem, on_cpu, problem.footprint)
        options = options._replace(chunk_size=options.chunk_size or default)
        if isinstance(sampler, Stratified) and sampler.allocation == "optimal":
            sizes = (n, block or n, options.chunk_size)
            sampler, pilot = as_constant(allocate, sampler, problem, seed(key, 1), *sizes)
            n, spent = n - pilot, spent + pilot
        layout = _arrange(problem, sampler, n, block or n)
        require_size("sampler", layout.lanes * (problem.dim + problem.columns))
        if block is not None and not on_cpu:  # a smaller chunk would be no quicker
            block = max(block, min(n // 16, options.chunk_size))
        jobs, schedule = make_jobs(problem, sampler, key, layout, options, block, by_replicate)
        return Run(problem, key, options, jobs, schedule, spent)

    def posed(self, problem: Problem) -> "Run":
        """This run, with another integrand for its derivative to evaluate at the same points."""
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
        is_met &= self.problem.surrogate.is_trusted(evaluated - self.spent)
        return (is_met & (ess >= _HITS_TO_STOP)).all() | pointless

    def accumulate(self) -> tuple[Tally, Array]:
        """The tally, and the last stage run."""
        return accumulate(
            frozen(self.jobs),
            self.schedule,
            self.options.devices,
            None if self.options.tolerance is None else self._converged,
            self.options.progress,
            offenders_met(self.problem),
        )

    @property
    def batch(self) -> int:
        """How many more points to evaluate at once. A trace sets memory aside for them."""
        return self.options.chunk_size if eager() else min(self.options.chunk_size, self.options.n)

    def conclude(
        self, tally: Tally, stage: Array, harmful: Array | None = None
    ) -> tuple[Summary, Array]:
        """The summary with all its faults, and the auxiliary columns' coefficients."""
        summary, coefficients = self.judge(tally, stage, harmful)
        for adapted in surveyed(self.problem.proposal):
            shortfall = shortfall_of(summary, tally.moments, self.problem, adapted)
            summary = shortfall.allowed_for(summary, self.problem)
        return summary, coefficients

    def judge(
        self, tally: Tally, stage: Array, harmful: Array | None = None
    ) -> tuple[Summary, Array]:
        """The same, but for what the search behind an adapted proposal saw."""
        options, (summary, coefficients) = self.options, self._summarise(tally, stage)
        if harmful is None:
            harmful = is_harmful(self.problem, tally.offenders, self.batch)
        summary = judged(summary, tally, harmful, self.problem, self.key, options.n, self.batch)
        if options.tolerance is not None:
            is_met = self._within_tolerance(summary)[0].all()
            summary = summary._replace(faults=summary.faults | Fault.not_converged.when(~is_met))
        return summary._replace(marks=mark_of_key(self.key)), coefficients

    def measure(self) -> tuple[Summary, Moments, Array, Array]:
        """Run every chunk and judge the result. That is all that `differentiable` needs."""

        def both() -> tuple[Summary, Moments, Array, Array]:
            tally, stage = self.accumulate()
            summary, coefficients = self.conclude(tally, stage)
            return summary, tally.moments, stage, coefficients

        return self.in_groups(both)

    def in_groups(self, measure: Callable[[], Result]) -> Result:
        """Call `measure` with no derivative and with flat memory under `vmap`."""
        self.show_to_checkify()
        return in_groups(measure, self.room, freeze=True)

    def show_to_checkify(self) -> None:
        if not eager() and not self.problem.f.output.has_effects:
            shown = self.problem.limit or self.problem.f  # a cut's f need not be sound outside
            show_to_checkify(shown, self.jobs[0].draw, self.schedule)

    @property
    def room(self) -> Room:
        """Under `vmap`, a group fills a chunk. Small integrals may take more, to stay one pass."""
        problem, points = self.problem, self.schedule.width * self.schedule.layout.lanes
        group = max(self.options.chunk_size // points, 1)
        if not self.is_small or self.options.chunk_size < few_points(problem):  # as the user asked
            return Room(group, group)
        held = 2 * problem.dim + 8 * problem.columns + problem.footprint
        return Room(max(affordable(held) // points, group), group)

    @property
    def is_small(self) -> bool:
        """Whether it is traced, and so short that its points may as well be kept."""
        schedule, options = self.schedule, self.options
        is_plain = options.devices.mesh is None and not (eager() or options.progress)
        is_one_chunk = schedule.stops == (1,) and schedule.width == schedule.layout.length
        return is_plain and is_one_chunk and options.n <= few_points(self.problem)


def require_feasible(problem: Problem, options: Options) -> None:
    if options.covariance and problem.outputs > _LARGEST_COVARIANCE:
        raise ValueError(
            f"`covariance=True` would need a {problem.outputs} × {problem.outputs} matrix for "
            f"outputs of shape {', '.join(map(str, problem.f.output.packing.shapes))}. At most "
            f"{_LARGEST_COVARIANCE} components fit: return fewer, or use `stderr` alone."
        )
    chunk = min(options.chunk_size, options.n) * (problem.dim + problem.columns)
    require_size("chunk_size", chunk)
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
