from collections.abc import Callable, Sequence
from typing import Any, Literal

from jax.sharding import Mesh
from jaxtyping import ArrayLike, PRNGKeyArray

from ..distributions import AbstractDistribution, Unnormalized
from ..distributions.base import require_distribution
from ..integrands.controls import Control
from ..problem.pose import pose, with_gradient
from ..results.estimate import Estimate, warn_if_unsound
from ..samplers import IID, AbstractSampler
from .options import as_options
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
    gradient: Literal["score", "pathwise"] = "score",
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
    problem = pose(h, distribution, proposal, args, controls, log, pass_key, name="h")
    problem = with_gradient(problem, gradient)
    options = as_options(n, rtol, atol, covariance, chunk_size, mesh, progress)
    result = estimate(problem, sampler, key, options)
    warn_if_unsound(result._summary.faults, result)
    return result
