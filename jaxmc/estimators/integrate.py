from collections.abc import Callable, Sequence
from typing import Any

from jax.sharding import Mesh
from jaxtyping import ArrayLike, PRNGKeyArray

from .._checks import as_key
from .._compile import run_compiled
from ..distributions import AbstractDistribution, Unnormalized
from ..distributions.base import require_distribution
from ..domains import AbstractDomain
from ..samplers import IID, AbstractSampler, Stratified
from .allocation import require_tiling
from .controls import Control
from .estimate import Estimate, build, warn_if_unsound
from .planning import Options, as_options
from .problem import Problem, pose
from .run import run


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
) -> Estimate:
    """Estimate the integral of `f` over a domain.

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
        args: Further arguments of `f`. New values compile nothing.
        controls: Control variates.
        log: Whether `f` returns the logarithm of a non-negative integrand.
        rtol: Stop once every component's standard error is at most `rtol * abs(value)`, or `atol`.
        atol: See `rtol`.
        covariance: Whether to estimate the covariance of the components too.
        chunk_size: The most points to evaluate at once. It changes the result by rounding only.
        mesh: Devices to share the work among. The result is the same, up to rounding.
        progress: Whether to show a progress bar. This adds a host callback.
    """
    require_domain(domain)
    problem = pose(f, domain, proposal, args, controls, log)
    options = as_options(n, rtol, atol, covariance, chunk_size, mesh, progress)
    estimate = _estimate(problem, sampler, key, options, mesh)
    warn_if_unsound(estimate._summary.faults, estimate)
    return estimate


def expectation(
    h: Callable,
    distribution: AbstractDistribution | Unnormalized,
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
) -> Estimate:
    """Estimate the mean of `h` under a distribution. The keywords are those of `integrate`.

    Points come from `distribution` itself unless there is a `proposal`. For an `Unnormalized`
    target the weights are divided by their sum, which adds a bias of order 1/n.
    """
    if not isinstance(distribution, Unnormalized):
        require_distribution("distribution", distribution)
    problem = pose(h, distribution, proposal, args, controls, log, name="h")
    options = as_options(n, rtol, atol, covariance, chunk_size, mesh, progress)
    estimate = _estimate(problem, sampler, key, options, mesh)
    warn_if_unsound(estimate._summary.faults, estimate)
    return estimate


def require_domain(domain: object) -> None:
    if not isinstance(domain, AbstractDomain):
        raise TypeError(
            f"`domain` must be a domain such as `jaxmc.Box(0, 1)`, but got a "
            f"{type(domain).__name__}. For a mean under a distribution, use `expectation`."
        )


def _estimate(
    problem: Problem, sampler: AbstractSampler, key: Any, options: Options, mesh: Mesh | None
) -> Estimate:
    if not isinstance(sampler, AbstractSampler):
        raise TypeError(f"`sampler` must be an instance such as `jaxmc.Sobol()`, not {sampler!r}.")
    if isinstance(sampler, Stratified):
        require_tiling(sampler, problem.over)
    return run_compiled(_integrate, problem, sampler, as_key(key), options, mesh=mesh)


def _integrate(
    problem: Problem, sampler: AbstractSampler, key: PRNGKeyArray, options: Options
) -> Estimate:
    return build(*run(problem, sampler, key, options))
