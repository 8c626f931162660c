from collections.abc import Callable, Sequence
from typing import Any

from jax.sharding import Mesh
from jaxtyping import ArrayLike, PRNGKeyArray

from .._core.arrays import eager
from .._core.checks import as_key
from ..distributions import AbstractDistribution
from ..distributions.reweighted import base_of
from ..domains import AbstractDomain
from ..engine.integral import Integral
from ..engine.plan import Options
from ..estimators.run import run
from ..integrands.controls import Control
from ..results.estimate import Estimate, build, warn_if_unsound
from .hints import as_hints
from .methods import as_names
from .preparation import RUN_AT_ROUNDING, Prepared, Request, adapt_then
from .start import as_start, with_start


def auto_integrate(
    f: Callable,
    over: AbstractDomain | AbstractDistribution,
    *,
    key: PRNGKeyArray,
    n: int | float,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    args: Sequence[Any] = (),
    controls: Sequence[Control] = (),
    log: bool = False,
    covariance: bool = False,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    hints: ArrayLike | list | None = None,
    pass_key: bool = False,
    methods: Sequence[str] | None = None,
    start: AbstractDistribution | None = None,
) -> Estimate:
    """Estimate an integral by adaptive importance sampling, with the method chosen for you.

    This is `adapt`, and then `integrate` with its proposal on fresh randomised lattices. `over` is
    a domain for an integral, or a distribution for an expectation. `hints`, `methods` and `start`
    are as for `adapt`, and the other keywords are those of `integrate`.

    `n` covers the search and the final run. Up to 3/7 of it goes to adapting, or about 5/6
    for a very rare event or if the search goes on by tempering. Below n = 896 nothing is
    adapted, but for the design points of a `cut` or an indicator, from n = 200.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc
        >>> peak, line = jax.scipy.stats.norm.pdf, jaxmc.Box(-jnp.inf, jnp.inf)
        >>> key = jax.random.key(0)
        >>> estimate = jaxmc.auto_integrate(peak, line, key=key, n=2**14, args=(5.0,))
        >>> print(f"{estimate.value:.2f}", estimate.ok)
        1.00 True
    """
    base_of(over)  # which refuses what cannot be sampled
    integral = Integral.of(f, over, None, args, controls, log, pass_key, "auto")
    options = Options.of(n, rtol, atol, covariance, chunk_size, mesh, progress)
    start = as_start(start, integral.measure)
    options = options.for_integral(with_start(integral, start))
    names = as_names(methods, with_surrogate=integral.takes_surrogate)
    request = Request(as_hints(hints, over), names, start)
    estimate = adapt_then(_final_run, integral, request, as_key(key), options)
    warn_if_unsound(estimate._summary.faults, estimate)
    return estimate


def _final_run(
    prepared: Prepared, integral: Integral, request: Request, key: PRNGKeyArray, options: Options
) -> Estimate:
    integral = prepared.applied_to(integral, request)
    if prepared.is_exact and eager() and not integral.integrand.controls.size:
        options = options._replace(n=min(options.n, prepared.reserved + RUN_AT_ROUNDING))
    options = options._replace(overdrawn=prepared.overdrawn)
    summary = run(integral, prepared.sampler, key, options, prepared.reserved)
    return build(prepared.counted(summary), integral.integrand.packing)
