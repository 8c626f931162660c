from collections.abc import Callable, Sequence
from typing import Any, Literal

from jax.sharding import Mesh
from jaxtyping import ArrayLike, PRNGKeyArray

from ..distributions import AbstractDistribution
from ..domains import AbstractDomain
from ..engine.integral import Integral
from ..engine.measure import require_domain
from ..engine.plan import Options
from ..integrands.controls import Control
from ..results.estimate import Estimate
from ..samplers import IID, AbstractSampler
from .run import estimate


def integrate(
    f: Callable,
    domain: AbstractDomain,
    *,
    key: PRNGKeyArray,
    n: int | float,
    proposal: AbstractDistribution | None = None,
    sampler: AbstractSampler = IID(),
    args: Sequence[Any] = (),
    controls: Sequence[Control] = (),
    log: bool = False,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    covariance: bool = False,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    pass_key: bool = False,
    gradient: Literal["auto", "score", "pathwise"] = "auto",
) -> Estimate:
    """Estimate the integral of `f` over a domain, by Monte Carlo or importance sampling.

    Args:
        f: `f(x, *args)` takes one point and returns a bool, a real or complex array, or a pytree
            of them. It may be an Equinox module. It is traced once for each function object, as
            by `jax.jit`, so pass values that change through `args`.
        domain: Where to integrate.
        key: A JAX random key.
        n: The number of evaluations of `f`, or with a tolerance the most to use. A sampler may
            round it down.
        proposal: The distribution to draw points from. By default it is uniform.
        sampler: The source of the uniform numbers behind the points.
        args: Further arguments of `f`. New floats and arrays compile nothing. An integer stays
            in Python, where it is exact, so a new one does.
        controls: Control variates.
        log: Whether `f` returns the logarithm of a non-negative integrand.
        rtol: Stop once every component's standard error is at most `rtol * abs(value)`, or `atol`.
        atol: See `rtol`.
        covariance: Whether to estimate the covariance of the components too.
        chunk_size: The most points to evaluate at once. It changes the result by rounding only.
        mesh: Devices to share the work among. The result is the same, up to rounding.
        progress: Whether to show a progress bar. This adds a host callback.
        pass_key: Whether to call `f(x, key, *args)`, with a new key for each point. If `f` is
            random, the result estimates the integral of its mean.
        gradient: How a distribution's parameters are differentiated. With "score" the points stay
            where they are, which suits any `f`. With "pathwise" they move, so that for a fixed key
            `grad` is the derivative of `value`. That is far less noisy, and needs a continuous `f`.

    Examples:
        >>> import jax, jaxmc
        >>> f = lambda x, a: a * x[0] * x[1]
        >>> square, key = jaxmc.Box(0, 1, dim=2), jax.random.key(0)
        >>> estimate = jaxmc.integrate(f, square, key=key, n=10**6, args=(3.0,))
        >>> print(f"{estimate.value:.2f} ± {estimate.stderr:.4f}", estimate.ok)
        0.75 ± 0.0007 True
    """
    require_domain(domain)
    integral = Integral.of(f, domain, proposal, args, controls, log, pass_key, gradient)
    options = Options.of(n, rtol, atol, covariance, chunk_size, mesh, progress)
    return estimate(integral, sampler, key, options)
