"""Two whole fits, by hand and with jaxmc, given equal time and judged against quadrature."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
from jax.scipy.special import logsumexp
from numpyro.distributions import ImproperUniform, constraints
from numpyro.infer import MCMC, NUTS
from scipy import optimize

import jaxmc
from experiments.common import header, machine, race, row, seconds

from .programs import KEY, log_mean_exp, normals, selection_densities

SEEDS = jax.random.split(KEY, 8)


def product_rule(nodes, weights, dim):
    each = lambda row: np.array(list(itertools.product(row, repeat=dim)))
    return jnp.asarray(each(nodes), float), jnp.asarray(each(weights).prod(axis=1), float)


def mixed_logit(people=200, n=32, steps=1000):
    """Maximum likelihood by Adam, with a random intercept and slope for each person."""
    x = jnp.stack([jnp.ones((people, 10)), normals(0, people, 10)], axis=-1)
    effects = jnp.array([0.5, -1.0]) + normals(1, people, 2)
    signs = 2.0 * jax.random.bernoulli(KEY, jax.nn.sigmoid((x * effects[:, None]).sum(-1))) - 1
    rows = signs[..., None] * x
    log_choices = lambda beta, rows: jax.nn.log_sigmoid(rows @ beta).sum()
    at_each = jax.vmap(log_choices, (0, None))
    nodes, weights = product_rule(*np.polynomial.hermite_e.hermegauss(30), dim=2)

    def by_quadrature(key, mu, sd, rows):
        return logsumexp(at_each(mu + sd * nodes, rows), b=weights / weights.sum())

    def by_hand(key, mu, sd, rows):
        return log_mean_exp(at_each(mu + sd * jax.random.normal(key, (n, 2)), rows))

    def with_jaxmc(key, mu, sd, rows):
        how = dict(args=(rows,), log=True, sampler=jaxmc.Sobol(1), gradient="pathwise")
        return jaxmc.expectation(log_choices, jaxmc.Normal(mu, sd), key=key, n=n, **how).log_value

    def loss(person, theta, key):
        keys, each = jax.random.split(key, people), jax.vmap(person, (0, None, None, 0))
        return -each(keys, theta[:2], jnp.exp(theta[2:]), rows).mean()

    @functools.partial(jax.jit, static_argnums=(0, 1))
    def fit(person, steps, key):
        adam = optax.adam(optax.cosine_decay_schedule(0.05, steps))

        def step(state, key):
            updates, moments = adam.update(jax.grad(loss, 1)(person, state[0], key), state[1])
            return (state[0] + updates, moments), None

        start = jnp.zeros(4)
        return jax.lax.scan(step, (start, adam.init(start)), jax.random.split(key, steps))[0][0]

    exact = jax.jit(jax.value_and_grad(lambda theta: loss(by_quadrature, theta, KEY)))
    best = optimize.minimize(exact, np.zeros(4), jac=True, tol=1e-6).x
    times = race({way: functools.partial(fit, way, steps, KEY) for way in (by_hand, with_jaxmc)})
    equal = round(steps * times[with_jaxmc][1] / times[by_hand][1])
    header(f"optax, n = {n}", "Steps", "Seconds", "RMS error of the parameters")
    for name, way, count in (("By hand", by_hand, equal), ("jaxmc", with_jaxmc, steps)):
        error = np.sqrt(np.mean([(fit(way, count, key) - best) ** 2 for key in SEEDS]))
        took = min(seconds(functools.partial(fit, way, count, KEY)) for _ in range(3))
        row(name, count, f"{took:.2f}", f"{error:.2g}")


def selection_effect(n=1024, draws=4000):
    """NUTS on a posterior whose normalising integral has a fixed key."""
    _, with_jaxmc, by_rule, start, data = selection_densities(jaxmc.Sobol(1), n)

    def sampler(density, prepare):
        def model(fixed):
            flat = ImproperUniform(constraints.real, (), start.shape)
            numpyro.factor("posterior", density(fixed, numpyro.sample("theta", flat), data))

        @jax.jit
        def run(key):
            chain = MCMC(NUTS(model), num_warmup=500, num_samples=draws, progress_bar=False)
            chain.run(jax.random.fold_in(key, 1), prepare(key), init_params={"theta": start})
            return chain.get_samples()["theta"]

        return run

    def by_hand(count):
        """Its points are drawn once, before the chain."""
        points = lambda key: jax.random.uniform(key, (count, 3), minval=-3, maxval=3)
        return sampler(by_rule, lambda key: (points(key), jnp.full(count, 6**3 / count)))

    nodes, weights = np.polynomial.legendre.leggauss(24)
    exact = sampler(by_rule, lambda _: product_rule(3 * nodes, 3 * weights, dim=3))
    truth = np.concatenate([exact(key) for key in SEEDS[:2]])
    ours, counts = sampler(with_jaxmc, lambda key: key), [n, 4 * n]
    chains = [ours, *map(by_hand, counts)]
    budget, *times = (t for _, t in race({c: functools.partial(c, KEY) for c in chains}).values())
    equal = round(np.interp(budget, times, counts))
    header("NUTS", "n", "Seconds", "RMS error of the means, in posterior deviations")
    for name, run, count in (("By hand", by_hand(equal), equal), ("jaxmc", ours, n)):
        errors = [(run(key).mean(axis=0) - truth.mean(axis=0)) / truth.std(axis=0) for key in SEEDS]
        took = min(seconds(functools.partial(run, KEY)) for _ in range(3))
        row(name, count, f"{took:.2f}", f"{np.sqrt(np.mean(np.square(errors))):.2g}")


if __name__ == "__main__":
    print(machine())
    mixed_logit()
    selection_effect()
