"""Planning a run: how the sampler lays out its points, and how many go into a chunk."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._core.arrays import eager, pick, staged
from .._core.checks import as_count, as_real, require, require_size
from .._core.groups import Room
from .._core.threefry import replicated, seed
from .._core.traces.jaxprs import ESTIMATE_KEY, mark
from .._core.traces.traced import Result, as_constant
from ..distributions import AbstractReweighted, Vegas
from ..distributions.base import require_map
from ..domains import Box
from ..integrands.black_box import BlackBox
from ..integrands.function import Constant
from ..samplers import (
    IID,
    AbstractSampler,
    AbstractStream,
    Antithetic,
    Lattice,
    Layout,
    Sobol,
    Stratified,
)
from .allocation import allocate
from .devices import Devices
from .evaluator import Evaluator
from .integral import Integral
from .job import Collector, Job
from .schedule import (
    Schedule,
    affordable,
    default_chunk_size,
    first_block,
    interruptible,
    schedule_of,
)

_LARGEST_COVARIANCE = 2048
_PROGRESS_STEPS = 100
SHORTEST_PART = 4  # of a run whose search may be overdrawn
_MOST_APART = 32  # replicates that are launched one by one
_HELD_BY_MAP = 4  # numbers for each coordinate that an adaptive map needs in a CPU's cache
_FUSED = 4  # an accelerator stores less than one in so many of a cheap integrand's numbers
_WIDENING, _WIDEST_SHARED = 8, 2**17  # of a long traced run's chunks, which a CPU's cores share
_PILOT, _KEYS = 1, 11  # independent streams of the user's key


class Options(NamedTuple):
    """How the user asked for a run to go. All but `tolerance` are Python values.

    Attributes:
        overdrawn: Evaluations of `n` that a traced search took beyond those set aside for it. A run
            on nets makes up for them by stopping at a half or at its `SHORTEST_PART`.
    """

    n: int
    tolerance: tuple[Float[Array, ""], Float[Array, ""]] | None  # rtol and atol
    covariance: bool
    chunk_size: int  # 0 for the default
    devices: Devices
    progress: bool
    staged: bool  # whether the caller is under `jit`
    overdrawn: Int[Array, ""] | None = None

    @staticmethod
    def of(
        n: Any,
        rtol: Any = None,
        atol: Any = None,
        covariance: bool = False,
        chunk_size: Any = None,
        mesh: Mesh | None = None,
        progress: bool = False,
    ) -> "Options":
        def as_tolerance(name: str, value: Any) -> Array:
            value = as_real(name, 0.0 if value is None else value)
            require(
                value, lambda v: v.ndim == 0 and v >= 0, f"`{name}` must be one number, at least 0"
            )
            return value

        tolerance = None
        if rtol is not None or atol is not None:
            tolerance = as_tolerance("rtol", rtol), as_tolerance("atol", atol)
        chunk_size = 0 if chunk_size is None else as_count("chunk_size", chunk_size)
        devices = Devices.of(mesh)
        return Options(
            as_count("n", n),
            tolerance,
            bool(covariance),
            chunk_size,
            devices,
            bool(progress),
            staged(),
        )

    def for_integral(self, integral: Integral, sampler: AbstractSampler = IID()) -> "Options":
        """Refuse what is not feasible, and settle whether the work runs in NumPy."""
        self.require_feasible(integral)
        if _needs_no_compiler(integral) and type(sampler) in (IID, Antithetic, Sobol, Lattice):
            return self._replace(devices=Devices(in_numpy=True, is_certain=True))
        return self

    def require_feasible(self, integral: Integral) -> None:
        integrand, measure = integral.integrand, integral.measure
        if self.covariance and integrand.outputs > _LARGEST_COVARIANCE:
            raise ValueError(
                f"`covariance=True` would need a {integrand.outputs} × {integrand.outputs} matrix "
                f"for outputs of shape {', '.join(map(str, integrand.packing.shapes))}. At most "
                f"{_LARGEST_COVARIANCE} components fit: return fewer, or use `stderr` alone."
            )
        require_size("chunk_size", min(self.chunk_size, self.n) * (measure.dim + integral.columns))
        self.devices.require_able(integral.has_black_box)


def _needs_no_compiler(integral: Integral) -> bool:
    """Whether it is a plain black box over a box. A search's proposals run in NumPy too."""
    (integrand, measure, _), functions = integral, integral.functions
    is_on_host = all(isinstance(g.function, BlackBox | Constant) for g in functions)
    is_plain = isinstance(measure.over, Box) and measure.proposal is None
    return eager() and is_on_host and is_plain and not integrand.controls.size


class Plan(NamedTuple):
    """A run, before any of its points is evaluated.

    Attributes:
        spent: The evaluations of `options.n` that went to a search or to a pilot.
        by_replicate: Whether each replicate is launched alone. Their number changes with `n`, and
            this way one program serves them all.
    """

    job: Job
    schedule: Schedule
    key: PRNGKeyArray
    options: Options
    spent: int
    by_replicate: bool

    @staticmethod
    def of(
        integral: Integral,
        sampler: AbstractSampler,
        key: PRNGKeyArray,
        options: Options,
        spent: int = 0,
        collector: Collector | None = None,
    ) -> "Plan":
        devices, dim = options.devices, integral.measure.dim
        if not isinstance(sampler, IID):
            require_map(integral.measure.source)
        if not eager():  # so that an integral which encloses this one can detect a shared key
            mark(seed(key)[0], ESTIMATE_KEY)
        n = options.n - spent
        block = None if options.tolerance is None else first_block(n, options.chunk_size)
        chunk_size = options.chunk_size or _chunk_size(integral, devices.on_cpu, n)
        if isinstance(sampler, Stratified) and sampler.allocation == "optimal":
            sizes = (n, block or n, chunk_size)
            sampler, pilot = as_constant(allocate, sampler, integral, seed(key, _PILOT), *sizes)
            n, spent = n - pilot, spent + pilot
        layout = _lay_out(integral, sampler, n, block or n)
        require_size("sampler", layout.lanes * (dim + integral.columns))
        if block is not None and not devices.on_cpu:  # a smaller chunk would be no quicker
            block = max(block, min(n // 16, chunk_size))

        if options.overdrawn is not None:
            block = min(block or n, layout.n // SHORTEST_PART)

        pauses = _PROGRESS_STEPS if options.progress else 1
        in_chunks = lambda lanes: schedule_of(
            layout, chunk_size // lanes, devices.size, block, pauses
        )
        by_replicate = eager() and 1 < layout.replicates <= _MOST_APART
        by_replicate &= collector is None or not collector.keeps_points
        if by_replicate and integral.has_black_box and layout.nested:  # it may cost by the call
            chunk_size = min(chunk_size, layout.length * layout.members)
        schedule = in_chunks(layout.members if by_replicate else layout.lanes)
        stream = sampler.stream(key, layout, dim, schedule.width)
        if not isinstance(stream, AbstractStream):  # a closure, so it is made whole inside the loop
            stream = Partial(_own_points, sampler, key, layout, dim)
            schedule, by_replicate = in_chunks(layout.lanes), False

        needs_all = options.covariance and layout.error_from != "replicates"
        shortest = (schedule.evaluations(schedule.stops[0]) if block else layout.n) // layout.lanes
        job = Job(
            integral,
            stream,
            replicated(seed(key, _KEYS), layout.lanes) if integral.integrand.f.keyed else None,
            schedule.width,
            layout.spectral,
            stratified=layout.error_from == "pair differences",
            partners=integral.columns - (0 if needs_all else integral.integrand.outputs),
            prefixes=np.array([shortest // 8, shortest // 64] if layout.nested else [], np.uint32),
            collector=collector,
        )
        options = options._replace(chunk_size=chunk_size)
        return Plan(job, schedule, key, options, spent, by_replicate)

    @property
    def integral(self) -> Integral:
        return self.job.integral

    @property
    def evaluator(self) -> Evaluator:
        """For the few more points that a check takes."""
        return Evaluator(self.integral, self.options.devices.alone())

    @property
    def batch(self) -> int:
        """How many more points a check may evaluate at once. A trace sets memory aside for them."""
        return self.options.chunk_size if eager() else min(self.options.chunk_size, self.options.n)

    def is_spent(self, stage: Int[Array, ""]) -> Bool[Array, ""]:
        """Whether the stage after this one would take evaluations that were overdrawn."""
        schedule, most = self.schedule, np.iinfo(np.int32).max
        spare = [self.options.n - self.spent - schedule.evaluations(s) for s in schedule.stops]
        return self.options.overdrawn > pick(np.minimum(spare, most).astype(np.int32), stage + 1)

    @property
    def is_one_chunk(self) -> bool:
        """Whether it is traced, and so short that it needs no loop."""
        schedule, options = self.schedule, self.options
        is_plain = options.devices.mesh is None and not (eager() or options.progress)
        is_whole = schedule.stops == (1,) and schedule.width == schedule.layout.length
        return is_plain and is_whole and options.n <= _few_points(self.integral)

    @property
    def vmap_room(self) -> Room:
        """Under `vmap`, a group fills a chunk. Small integrals may take more, to stay one pass."""
        integral, chunk_size = self.integral, self.options.chunk_size
        points = self.schedule.width * self.schedule.layout.lanes
        group = max(chunk_size // points, 1)
        if not self.is_one_chunk or chunk_size < _few_points(integral):  # as the user asked
            return Room(group, group)
        held = 2 * integral.measure.dim + 8 * integral.columns + integral.footprint
        return Room(max(affordable(held) // points, group), group)


def for_platform(work: Callable[[Options], Result], integral: Integral, options: Options) -> Result:
    """Do the `work` with chunks that suit the platform which it will run on."""
    is_few = (
        options.n <= (options.chunk_size or _few_points(integral)) and options.tolerance is None
    )
    if integral.has_black_box or is_few:  # a program that calls a black box cannot be exported
        return work(options)
    return options.devices.on_any_platform(lambda devices: work(options._replace(devices=devices)))


def _few_points(integral: Integral) -> int:
    """So many fit in one chunk on any platform."""
    return _chunk_size(integral, on_cpu=True)


def _chunk_size(integral: Integral, on_cpu: bool, n: int = 0) -> int:
    """The points in a chunk of a run of `n`, unless the user chose."""
    proposal, dim, footprint = integral.measure.proposal, integral.measure.dim, integral.footprint
    held = _HELD_BY_MAP * dim * isinstance(proposal, AbstractReweighted)
    if not on_cpu:  # most of a spline fuses, and a mixture keeps a copy for each component
        held = held // 2 if isinstance(proposal, Vegas) else 4 * held
    if integral.surrogate is not None:
        held += integral.surrogate.train.footprint
    size = default_chunk_size(dim + held * on_cpu, integral.columns, held, on_cpu)
    if not on_cpu and integral.is_light:
        footprint //= _FUSED
    if on_cpu and eager():
        size = min(size, interruptible(integral.work))
    elif on_cpu and integral.is_light:  # XLA wakes its threads for each operation
        size = max(size, min(_WIDENING * size, n // _WIDENING, _WIDEST_SHARED))
    return max(min(size, affordable(footprint, on_cpu)), 1)


def _lay_out(integral: Integral, sampler: AbstractSampler, n: int, block: int) -> Layout:
    """The sampler's layout, in independent folds if coefficients are to be fitted."""
    dim = integral.measure.dim
    layout = sampler.layout(n, dim, block)
    if not 0 < layout.n <= n or (layout.error_from == "replicates" and layout.replicates < 2):
        raise ValueError(
            f"`sampler` must lay out 1 to {n} points, in 2 or more replicates: {layout}"
        )
    if layout.error_from == "replicates" or not len(integral.integrand.controls.fitted):
        return layout
    # Folds coarsen strata, so those get two. Otherwise take the number that wastes least.
    least = sampler.count(dim, 1) if isinstance(sampler, Stratified) else 2
    most = min(layout.length // least, 2 if isinstance(sampler, Stratified) else 8)
    folds = max(range(1, most + 1), key=lambda k: (k > 1, -(layout.length % k), k), default=1)
    layout = sampler.layout(n // folds, dim, max(block // folds, 1))
    return dataclasses.replace(layout, replicates=folds)


def _own_points(
    sampler: AbstractSampler, key: PRNGKeyArray, layout: Layout, dim: int, lap: Array, index: Array
) -> Array:
    return sampler.stream(key, layout, dim, len(index))(lap, index)
