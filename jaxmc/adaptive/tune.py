"""Gradient descent on the estimated variance."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from .._core.arrays import cond, eager, put_row, repeat, to_device, to_host, xp
from .._core.checks import as_count, as_key, require_size
from .._core.compile import kernel, orchestrate
from .._core.numerics import divide, floor_power_of_two, frozen, real, running_sum
from .._core.threefry import Words, seed, substream, uniforms
from .._core.traces.traced import as_constant
from ..distributions import AbstractDistribution, Mixture, Vegas
from ..distributions.base import over_points, require_distribution
from ..distributions.fitting import safely_refit
from ..distributions.reweighted import Numbers
from ..distributions.spline import Spline
from ..distributions.trainable import as_recipes, default_optimizer, from_recipes, split, take_step
from ..engine.devices import Devices, bursts
from ..engine.evaluator import Evaluator, as_observed, relative_variance
from ..engine.integral import Integral
from ..engine.progress import Bar
from ..engine.supports import Over
from ..engine.weights import Drawn
from ..results.estimate import warn_if_unsound
from ..results.status import Fault, status_of
from ..results.summary import LEAST_HITS
from ..results.tuned import Tuned
from ..samplers.sobol import scrambled_nets
from .guide import find_guide
from .population import population_monte_carlo, round_size

_LONGEST_PATH = 1024
_MOST_STEPS = 2**24
_MOST_POINTS = 2**32  # in a step, where they are numbered in 32 bits


def tune(
    f: Callable,
    over: Over,
    proposal: AbstractDistribution,
    *,
    key: PRNGKeyArray,
    steps: int = 200,
    n: int | float = 2**14,
    args: Sequence[Any] = (),
    log: bool = False,
    optimizer: optax.GradientTransformation | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    pass_key: bool = False,
) -> Tuned:
    """Lower the variance of importance sampling by gradient descent on a proposal's parameters.

    If the start sees next to nothing, the whole space is searched first, at a cost of up to 2^17
    evaluations, and as many again to follow the margins of its conditions. A `Vegas` map first
    takes eight classical iterations. The result averages the last quarter of the steps.

    Args:
        f: As for `integrate`. It need not be differentiable.
        over: A domain for an integral, or a target for an expectation.
        proposal: Where to start. The bounds of its support stay as they are.
        key: A JAX random key. Use another one to integrate.
        steps: The number of gradient steps.
        n: The evaluations in each step, whose points are held in memory together.
        args: Further arguments of `f`.
        log: Whether `f` returns a logarithm.
        optimizer: Any Optax optimiser. By default, Adam with a cosine decay.
        mesh: Devices to share the evaluations among.
        progress: Whether to show a progress bar. Under a transformation it is a host callback.
        pass_key: As for `integrate`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc
        >>> box = jaxmc.Box(0, 3)
        >>> start = jaxmc.TruncatedExponential(0.0, box)
        >>> tuned = jaxmc.tune(jnp.exp, box, start, key=jax.random.key(0), n=1024)
        >>> print(f"{tuned.proposal.rate:.1f}")  # a density in proportion to the integrand
        -1.0
    """
    require_distribution("proposal", proposal)
    if optimizer is not None:
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise TypeError(f"`optimizer` must be like `optax.adam(0.1)`, but got {optimizer!r}.")
        if isinstance(optimizer, optax.MultiSteps):
            optimizer = optimizer.gradient_transformation()
    integral = Integral.of(f, over, proposal, args, log=log, pass_key=pass_key)
    steps, n = as_count("steps", steps, most=_MOST_STEPS), as_count("n", n, 2, _MOST_POINTS)
    settings = _Settings(steps, n, Devices.of(mesh), progress)
    settings.devices.require_able(integral.has_black_box)
    require_size("n", n * integral.measure.dim // settings.devices.size)
    inputs = (integral, as_key(key), optimizer, settings)
    tuned, faults = orchestrate(as_constant, _tune, *inputs, mesh=mesh)
    warn_if_unsound(faults)
    return tuned._depending_on((integral.parameters(), proposal))


class _Settings(NamedTuple):
    steps: int
    n: int
    devices: Devices
    progress: bool

    @property
    def averaged(self) -> int:
        return -(-self.steps // 4)


class _Step(NamedTuple):
    """What one sample says about the parameters it was drawn with."""

    relative_variance: Array
    ess: Array
    broken: Array


def _assess(
    integral: Integral, params: PyTree, rest: PyTree, words: Words, settings: _Settings
) -> tuple[_Step, dict[str, Any]]:
    """A sample's report, and the loss log(1 + relative variance) with its value and gradient."""
    n, devices = settings.n, settings.devices
    share = -(-n // devices.size)
    index = devices.rank().astype(np.uint32) * share + jnp.arange(share, dtype=jnp.uint32)
    u = uniforms(words, integral.measure.dim, index)
    exists = index < n if n % devices.size else None

    def draw(params: PyTree) -> tuple:
        drawn = integral.measure.like(eqx.combine(params, rest)).draw(Numbers(u))
        return drawn.log_q, drawn

    drawn: Drawn
    _, pull_back, drawn = jax.vjp(draw, params, has_aux=True)
    observed = as_observed(integral.measure, *Evaluator(integral).weigh(drawn), exists, devices)
    total = devices.sum(observed.squares.sum())
    # The score has a mean of zero, so a baseline leaves the gradient and removes most of its noise.
    baseline = observed.seen * (1.0 if exists is None else real(exists))
    gradient = devices.sum(pull_back(divide(baseline - observed.squares, total))[0])

    def loss(moved: PyTree) -> Array:
        log_q = lambda params: over_points(eqx.combine(params, rest).log_density)(drawn.x)
        ratio = jnp.exp(log_q(moved) - log_q(params))
        terms = observed.squares / ratio + baseline * (ratio - 1)
        return jnp.log(devices.sum(terms.sum()) / n)

    ess = divide(float(n) ** 2 * observed.seen, total)
    broken = devices.sum(real(observed.broken).sum())
    report = _Step(relative_variance(observed, n, devices), ess, broken)
    return report, dict(grad=gradient, value=jnp.log(jnp.maximum(total / n, 1)), value_fn=loss)


def _tune(integral: Integral, key: PRNGKeyArray, optimizer: Any, settings: _Settings) -> tuple:
    steps, n, mesh = settings.steps, settings.n, settings.devices.mesh
    integral = integral.on(integral.measure.like(as_recipes(integral.measure.proposal)))
    proposal = to_host(integral.measure.proposal)
    if not jax.tree.leaves(split(proposal)[0]):
        raise ValueError(f"`proposal`, a {type(proposal).__name__}, has nothing to tune.")

    # Between bursts the host can move the bar itself. Several hosts have only one burst.
    host_shows = settings.progress and eager() and jax.process_count() == 1
    settings = settings._replace(progress=settings.progress and not host_shows)

    def descend(proposal: PyTree, words: Words, count: int) -> tuple[PyTree, _Step, PyTree]:
        params, rest = split(proposal)
        state = _blank_state(params, optimizer, steps)
        bar = _bar(settings) if host_shows and count == steps else None
        for burst in bursts(count):
            inputs = (integral, params, rest, optimizer, words, state, np.int32([*burst, count]))
            state = to_host(kernel(_descend, *inputs, settings, mesh=mesh))
            if bar is not None:
                bar.report(xp.asarray(burst[1] - 1), xp.asarray(burst[1] == steps))
        path = None if state.path is None else eqx.combine(state.path, _stacked(rest, steps))
        return eqx.combine(state.mean, rest), _Step(*state.reports.T), path

    enough, (_, start, _) = min(LEAST_HITS, n / 4), descend(proposal, seed(key, 8), 1)
    shared = Evaluator(integral, settings.devices)
    arrays, rest = eqx.partition(proposal, eqx.is_array)
    moved = lambda: eqx.filter(on_the_mass(shared, proposal, seed(key, 5), n), eqx.is_array)
    proposal = eqx.combine(cond(start.ess[0] < 2 * enough, moved, lambda: arrays), rest)
    if isinstance(proposal, Vegas):
        proposal = iterate_vegas(shared, proposal, seed(key, 6), n)
    proposal, reports, path = descend(proposal, seed(key, 4), steps)

    ess = reports.ess[-settings.averaged :].mean()
    faults = Fault.no_hits.when(ess == 0) | Fault.few_hits.when(ess < enough)
    faults |= Fault.non_finite.when(
        start.broken[0] + reports.broken[-settings.averaged :].sum() > 0
    )
    faults = xp.where(
        integral.measure.orientation() == 0, 0, faults
    )  # an empty domain has nothing to find
    proposal, path = from_recipes(to_device(proposal), to_device(path))
    tuned = Tuned(proposal, reports.relative_variance, status_of(faults), path)
    return to_device(tuned), faults


class _Descent(NamedTuple):
    params: PyTree
    last_good: PyTree
    optimizer_state: PyTree
    mean: PyTree  # of the last steps
    reports: Array  # a `_Step` for each
    path: PyTree


def _start(params: PyTree, optimizer: Any, steps: int) -> _Descent:
    optimizer = optimizer or default_optimizer(params, steps)
    keep_path = sum(leaf.size for leaf in jax.tree.leaves(params)) <= _LONGEST_PATH
    record = _stacked((real([0] * len(_Step._fields)), params if keep_path else None), steps)
    return _Descent(params, params, optimizer.init(params), params, *record)


def _blank_state(params: PyTree, optimizer: Any, steps: int) -> _Descent:
    """Zeros that stand for the start, so that one kernel both begins a descent and resumes it."""
    zeros = lambda like: (np if isinstance(like.dtype, np.dtype) else jnp).zeros(
        like.shape, like.dtype
    )
    return jax.tree.map(zeros, jax.eval_shape(lambda p: _start(p, optimizer, steps), params))


def _descend(
    integral: Integral,
    initial: PyTree,
    rest: PyTree,
    optimizer: Any,
    words: Words,
    state: _Descent,
    turns: Int[Array, "3"],
    settings: _Settings,
) -> _Descent:
    """`turns` holds the first step to take, the one to stop at, and the descent's length."""
    steps, (first, stop, count) = settings.steps, turns
    initial = jax.tree.map(jnp.asarray, initial)
    state = jax.tree.map(partial(jnp.where, first == 0), _start(initial, optimizer, steps), state)
    optimizer = optimizer or default_optimizer(initial, steps)
    bar = _bar(settings)

    def step(turn: Array, state: _Descent) -> _Descent:
        params, last_good, optimizer_state, mean, *record = state
        report, loss = _assess(integral, params, rest, substream(words, turn), settings)
        moved, moved_state = take_step(optimizer, optimizer_state, params, **loss)
        # A step that lost the integrand, or left a foreign distribution invalid, is taken back.
        good = (report.ess > 0) & jnp.isfinite(optax.tree.sum(moved))
        taken, undone = (moved, params, moved_state), (last_good, last_good, optimizer_state)
        moved, last_good, optimizer_state = jax.tree.map(partial(jnp.where, good), taken, undone)
        rate = 1 / real(jnp.maximum(turn - (steps - settings.averaged) + 1, 1))
        mean = jax.tree.map(lambda m, p: m + rate.astype(m.dtype) * (p - m), mean, moved)
        if settings.progress:
            cond(count == steps, lambda: bar.report(turn, turn == steps - 1), lambda: None)
        latest = [jnp.stack(report), None if state.path is None else params]
        record = jax.tree.map(lambda all, new: put_row(all, turn, new), record, latest)
        return _Descent(moved, last_good, optimizer_state, mean, *record)

    return repeat(stop, step, state, first)


def _bar(settings: _Settings) -> Bar:
    return Bar(range(1, settings.steps + 1), " steps", settings.devices)


def _stacked(tree: PyTree, count: int) -> PyTree:
    stack = lambda leaf: xp.broadcast_to(leaf, (count, *leaf.shape)) if eqx.is_array(leaf) else leaf
    return jax.tree.map(stack, tree)


_SEARCH_SIZES = (2**14, 2**17)  # the least and the most evaluations, for eight steps' worth
_FIT_POINTS = 256  # gradient descent follows, so a rough fit will do
_EM_STEPS = 8
_VEGAS_ITERATIONS = 8


def on_the_mass(
    evaluator: Evaluator, proposal: AbstractDistribution, words: Words, n: int
) -> AbstractDistribution:
    """For a proposal that sees next to nothing: search the whole space, and fit what is found."""
    measure = evaluator.measure
    base = frozen(proposal if measure.self_normalised else measure.base)
    if isinstance(proposal, Vegas):
        base = frozen(proposal.base)
    if not base.traits.mapped:
        return proposal
    is_plain = not (isinstance(proposal, Vegas) or measure.self_normalised)
    posed = evaluator.on(measure.plain() if is_plain else measure.drawn_from(base))
    size = int(np.clip(floor_power_of_two(8 * n), *_SEARCH_SIZES))
    guide = find_guide(posed, substream(words, 1), round_size(size, posed.dim))
    population = population_monte_carlo(posed, words, size, guide=guide, for_levels=size)
    (z, x, *_), weights = population.points, population.weights
    if isinstance(proposal, Vegas):  # one refinement would move it only part of the way
        mean = (z * weights[None]).sum(axis=1)
        variance = ((z - mean[:, None]) ** 2 * weights[None]).sum(axis=1)
        spline = Spline.normal(mean, xp.sqrt(variance) + 1e-6, proposal.bins)
        is_usable = (weights.sum() > 0) & xp.isfinite(spline.widths.anchor).all()
        if_usable = lambda new, old: xp.where(is_usable, new, old)
        return _with_spline(proposal, jax.tree.map(if_usable, spline, proposal.spline))
    picks = xp.searchsorted(running_sum(weights), real(np.arange(0.5, _FIT_POINTS) / _FIT_POINTS))
    points = xp.moveaxis(x[..., xp.minimum(picks, len(weights) - 1)], -1, 0)
    return to_host(kernel(_fit, proposal, points, real(np.ones(_FIT_POINTS)) * weights.sum()))


def _fit(proposal: AbstractDistribution, points: Array, weights: Array) -> AbstractDistribution:
    is_mixture = lambda node: isinstance(node, Mixture)
    steps = _EM_STEPS if any(map(is_mixture, jax.tree.leaves(proposal, is_mixture))) else 1
    arrays, rest = eqx.partition(proposal, eqx.is_array)
    fit = lambda arrays: safely_refit(eqx.combine(arrays, rest), points, weights)
    return eqx.combine(repeat(steps, lambda _, a: eqx.filter(fit(a), eqx.is_array), arrays), rest)


def _with_spline(proposal: Vegas, spline: Spline) -> Vegas:
    return eqx.tree_at(lambda q: q.spline, proposal, spline)


def iterate_vegas(evaluator: Evaluator, proposal: Vegas, words: Words, n: int) -> Vegas:
    """The classical iteration, which moves a `Vegas` map much further in a step than a gradient."""
    each = floor_power_of_two(max(n // 2, 8))
    nets = scrambled_nets(words, evaluator.dim, _VEGAS_ITERATIONS * each, 2, each)

    def iterate(turn: Array, spline: Spline) -> Spline:
        now, u = _with_spline(proposal, spline).tabulated(), nets.block(turn, each)
        return spline.refined(
            u, evaluator.on(evaluator.measure.like(now)).observe(Numbers(u)).sizes
        )

    return _with_spline(proposal, repeat(_VEGAS_ITERATIONS, iterate, proposal.spline))
