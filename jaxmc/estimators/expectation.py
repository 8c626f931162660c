from collections.abc import Callable, Sequence
from typing import Any, Literal

from jax.sharding import Mesh
from jaxtyping import ArrayLike, PRNGKeyArray

from ..distributions import AbstractDistribution, Unnormalized
from ..distributions.base import require_distribution
from ..engine.integral import Integral
from ..engine.plan import Options
from ..integrands.controls import Control
from ..results.estimate import Estimate
from ..samplers import IID, AbstractSampler
from .run import estimate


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
    pass_key: bool = False,
    gradient: Literal["auto", "score", "pathwise"] = "auto",
) -> Estimate:
    """Estimate the mean of `h` under a distribution. The keywords are those of `integrate`.

    Points come from `distribution` itself unless there is a `proposal`. For an `Unnormalized`
    target the weights are divided by their sum, which adds a bias of order 1/n.

    Examples:
        >>> import jax, jaxmc
        >>> normal = jaxmc.Normal(0, 1)
        >>> tail = jaxmc.expectation(lambda z: z > 1, normal, key=jax.random.key(0), n=10**6)
        >>> print(f"{tail.value:.2f}")
        0.16
    """
    if not isinstance(distribution, Unnormalized):
        require_distribution("distribution", distribution)
    integral = Integral.of(h, distribution, proposal, args, controls, log, pass_key, gradient, "h")
    options = Options.of(n, rtol, atol, covariance, chunk_size, mesh, progress)
    return estimate(integral, sampler, key, options)
