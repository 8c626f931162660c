from collections.abc import Callable, Sequence
from typing import Any

from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._core.arrays import to_device, xp
from .._core.checks import as_count, as_key
from .._core.compile import orchestrate
from .._core.numerics import floor_power_of_two
from .._core.traces.traced import as_constant
from ..distributions import AbstractDistribution
from ..distributions.base import require_map
from ..distributions.combine import is_partly_mapped
from ..distributions.reweighted import base_of
from ..domains import AbstractDomain
from ..engine.evaluator import Evaluator
from ..engine.integral import Integral
from ..engine.plan import Options
from ..results.estimate import warn_if_unsound
from ..results.status import status_of
from ..results.tuned import Tuned
from .budget import LARGEST_BUDGET, Budget, least_budget
from .hints import as_hints
from .methods import as_names
from .reusable import reusable_search
from .start import as_start, search_from, with_start

_FINAL_OVER_BUDGET = 3  # the run that `adapt` chooses for, as `auto_integrate` would share 2^k


def adapt(
    f: Callable,
    over: AbstractDomain | AbstractDistribution,
    *,
    key: PRNGKeyArray,
    n: int | float,
    args: Sequence[Any] = (),
    log: bool = False,
    mesh: Mesh | None = None,
    hints: ArrayLike | list | None = None,
    pass_key: bool = False,
    methods: Sequence[str] | None = None,
    start: AbstractDistribution | None = None,
) -> Tuned:
    """Fit an importance-sampling proposal to `f`, choosing its family as well.

    Pilot runs compare the methods. Integrate with the result's `proposal` and `sampler` for about
    the accuracy of `auto_integrate`. With any sampler but a `Lattice`, the proposal takes the
    method of least variance instead. It carries what the search saw, so a run's error bar and
    status allow for mass that the run did not reach, as those of `auto_integrate` do.

    Args:
        f: As for `integrate`.
        over: A domain for an integral, or a distribution for an expectation.
        key: A JAX random key. Use another one to integrate.
        n: The most evaluations to use: at least 256, and more with `hints`. It is rounded down
            to a power of two.
        args: Further arguments of `f`.
        log: Whether `f` returns a logarithm.
        mesh: Devices to share the evaluations among.
        hints: A point, or points in rows, near which `f` matters: a fit's optimum, or a chain.
            The scale about each is found. They guide the search, and bias nothing.
        pass_key: As for `integrate`.
        methods: The names of the methods to try, as `Tuned.method` gives them, and "Surrogate"
            for that control variate. By default all that suit. Under a transformation each is
            compiled, so naming few saves most of that time. There "Tempered" is tried only if it
            is named, or with `log`.
        start: A proposal to begin from. The parts of a `Mixture` are channels, whose weights are
            adapted, with a map within each. It need not cover `f`: half of `n` looks for what it
            leaves out, and that gets a channel of its own.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc
        >>> peak, line = jax.scipy.stats.norm.pdf, jaxmc.Box(-jnp.inf, jnp.inf)
        >>> k1, k2 = jax.random.split(jax.random.key(0))
        >>> found = jaxmc.adapt(peak, line, key=k1, n=2**12, args=(5.0,))
        >>> chosen = dict(proposal=found.proposal, sampler=found.sampler)
        >>> estimate = jaxmc.integrate(peak, line, key=k2, n=2**14, args=(5.0,), **chosen)
        >>> print(f"{estimate.value:.2f}")
        1.00
    """
    if not is_partly_mapped(base := base_of(over)):
        require_map(base)
    integral = Integral.of(f, over, args=args, log=log, pass_key=pass_key)
    z = as_hints(hints, over)
    n = as_count("n", n, least_budget(integral.measure.dim, z))
    start = as_start(start, integral.measure)
    devices = Options.of(n, mesh=mesh).for_integral(with_start(integral, start)).devices
    evaluator = Evaluator(integral.on(integral.measure.adapted(None)), devices)
    n = min(floor_power_of_two(n), 2 * LARGEST_BUDGET)
    inputs = (evaluator, z, as_names(methods), as_key(key), n, start)
    tuned, faults = orchestrate(as_constant, _adapt, *inputs, mesh=mesh)
    warn_if_unsound(faults, adapted=True)
    return tuned._depending_on(integral.parameters())


def _adapt(
    evaluator: Evaluator,
    hints: Array | None,
    names: tuple[str, ...],
    key: PRNGKeyArray,
    n: int,
    start: AbstractDistribution | None,
) -> tuple[Tuned, Array]:
    is_halved = evaluator.integrand.limit is not None and n >= 2 * least_budget(
        evaluator.dim, hints
    )
    total = min(n // 2 if is_halved and start is None else n, LARGEST_BUDGET)
    final = _FINAL_OVER_BUDGET * total
    if start is None:
        budget = Budget.of(evaluator, total, final, hints, names).for_rare_event(
            evaluator, n - total
        )
        proposal, _, history, faults = reusable_search(evaluator, key, budget, hints)
    else:
        proposal, _, history, faults = search_from(
            start, evaluator, key, total, final, hints, names
        )
    faults = xp.where(
        evaluator.measure.orientation() == 0, 0, faults
    )  # an empty domain has nothing to find
    return to_device(Tuned(proposal, history, status_of(faults))), faults
