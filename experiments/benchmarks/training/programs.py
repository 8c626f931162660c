"""Integrals inside larger JAX programs, each written by hand and with jaxmc.

Each of `PROGRAMS` takes jaxmc's sampler, and returns the two steps and their arguments. A step
takes a key first, and returns a value and its derivatives.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax import random as jr
from jax.scipy import stats
from jax.scipy.special import logsumexp

import jaxmc

IID, KEY, PATHWISE = jaxmc.IID(), jr.key(0), {"gradient": "pathwise"}
PROGRAMS = {}


def program(build):
    PROGRAMS[build.__name__] = build
    return build


def with_gradient(hand, library, *args):
    """Value and gradient in the argument after the key."""
    return jax.value_and_grad(hand, 1), jax.value_and_grad(library, 1), (KEY, *args)


def log_mean_exp(logs):
    return logsumexp(logs) - jnp.log(len(logs))


def normals(seed, *shape):
    return jnp.asarray(np.random.default_rng(seed).normal(size=shape), float)


# Simulated likelihood: 1,000 people, 8 choices among 3, 4 random tastes, 256 draws each.


def _logit(sampler, natural, people=1000, n=256):
    x = normals(0, people, 8, 3, 4)
    tastes = jnp.array([1.0, -1.0, 0.5, 0.0]) + 0.7 * normals(1, people, 4)
    y = jr.categorical(jr.key(1), jnp.einsum("ptak,pk->pta", x, tastes))
    y = jax.nn.one_hot(y, 3)

    def log_choices(beta, x, y):
        return (jax.nn.log_softmax(x @ beta) * y).sum()

    def hand(key, mu, sd, x, y):
        betas = mu + sd * jr.normal(key, (n, 4))
        return log_mean_exp(jax.vmap(log_choices, (0, None, None))(betas, x, y))

    def library(key, mu, sd, x, y):
        f, tastes = log_choices, jaxmc.Normal(mu, sd)
        if not natural:
            f, tastes = lambda z, x, y: log_choices(mu + sd * z, x, y), jaxmc.Normal(np.zeros(4), 1)
        how = dict(key=key, n=n, args=(x, y), log=True, sampler=sampler)
        how |= PATHWISE if natural else {}
        return jaxmc.expectation(f, tastes, **how).log_value

    def loss(person):
        def total(key, theta, x, y):
            each = jax.vmap(person, (0, None, None, 0, 0))
            return -each(jr.split(key, people), theta[:4], jnp.exp(theta[4:]), x, y).mean()

        return total

    theta = jnp.array([0.8, -0.8, 0.4, 0.1, -0.5, -0.5, -0.5, -0.5])
    return with_gradient(loss(hand), loss(library), theta, x, y)


@program
def logit(sampler=IID):
    """Mixed logit, with the parameters in `Normal(mu, sd)`."""
    return _logit(sampler, natural=True)


@program
def logit_reparam(sampler=IID):
    """Mixed logit, with `mu + sd * z` written by the user."""
    return _logit(sampler, natural=False)


# A variational autoencoder: 64 images of 64 pixels, 8 latents, 16 draws each.


def _vae(sampler, hand_bound, library_bound, n=16):
    k1, k2 = jr.split(jr.key(1))
    nets = eqx.nn.MLP(64, 16, 64, 1, key=k1), eqx.nn.MLP(8, 64, 64, 1, key=k2)
    params, static = eqx.partition(nets, eqx.is_array)
    images = (normals(0, 64, 8) @ normals(1, 8, 64) > 0).astype(float)

    def loss(bound):
        def one(key, params, image):
            encoder, decoder = eqx.combine(params, static)
            mu, log_sd = jnp.split(encoder(image), 2)

            def log_joint(z):
                logits = decoder(z)
                return (image * logits - jax.nn.softplus(logits)).sum() + stats.norm.logpdf(z).sum()

            return bound(key, log_joint, mu, jnp.exp(log_sd), n, sampler)

        def total(key, params, images):
            return -jax.vmap(one, (0, None, 0))(jr.split(key, len(images)), params, images).mean()

        return total

    return with_gradient(loss(hand_bound), loss(library_bound), params, images)


def _log_weight(log_joint, mu, sd):
    return lambda e: log_joint(mu + sd * e) - stats.norm.logpdf(mu + sd * e, mu, sd).sum()


def _hand_bound(reduce):
    def bound(key, log_joint, mu, sd, n, _):
        return reduce(jax.vmap(_log_weight(log_joint, mu, sd))(jr.normal(key, (n, len(mu)))))

    return bound


@program
def elbo(sampler=IID):
    """The ELBO as an expectation under `Normal(mu, sd)`."""

    def bound(key, log_joint, mu, sd, n, sampler):
        q = jaxmc.Normal(mu, sd)
        h = lambda z: log_joint(z) - q.log_prob(z)
        return jaxmc.expectation(h, q, key=key, n=n, sampler=sampler, **PATHWISE).value

    return _vae(sampler, _hand_bound(jnp.mean), bound)


@program
def iwae(sampler=IID):
    """The importance-weighted bound, with the encoder as `proposal`."""

    def bound(key, log_joint, mu, sd, n, sampler):
        space, q = jaxmc.Box(-np.inf, np.inf, dim=len(mu)), jaxmc.Normal(mu, sd)
        how = dict(key=key, n=n, proposal=q, log=True, sampler=sampler)
        return jaxmc.integrate(log_joint, space, **how, **PATHWISE).log_value

    return _vae(sampler, _hand_bound(log_mean_exp), bound)


@program
def elbo_reparam(sampler=IID):
    """The ELBO, with `mu + sd * z` written by the user."""

    def bound(key, log_joint, mu, sd, n, sampler):
        h, noise = _log_weight(log_joint, mu, sd), jaxmc.Normal(np.zeros(len(mu)), 1)
        return jaxmc.expectation(h, noise, key=key, n=n, sampler=sampler).value

    return _vae(sampler, _hand_bound(jnp.mean), bound)


# Deep Ritz.


@program
def ritz(sampler=IID, n=1024):
    """The Dirichlet energy of an MLP on a 5-d box."""
    net = eqx.nn.MLP(5, "scalar", 32, 2, jnp.tanh, key=jr.key(1))
    params, static = eqx.partition(net, eqx.is_array)

    def energy(x, params):
        u, du = jax.value_and_grad(eqx.combine(params, static))(x)
        return du @ du / 2 + jnp.pi**2 * (u**2 / 2 - 2 * u * jnp.cos(jnp.pi * x).sum())

    def hand(key, params):
        return jax.vmap(energy, (0, None))(jr.uniform(key, (n, 5)), params).mean()

    def library(key, params):
        box = jaxmc.Box(0, 1, dim=5)
        return jaxmc.integrate(energy, box, key=key, n=n, args=(params,), sampler=sampler).value

    return with_gradient(hand, library, params)


# A normalisation inside a log density.


def selection_densities(sampler=IID, n=4096, events=500):
    """Log posteriors `(key, theta, data)` of a 3-d Gaussian seen through an efficiency.

    They are by hand, with jaxmc, and with nodes and weights in place of the key.
    """
    box = jaxmc.Box(-3, 3, dim=3)
    efficiency = lambda x: jax.nn.sigmoid(2 * x[0] + x[1] * x[2])
    log_rate = lambda x, t: -(((x - t[:3]) * jnp.exp(-t[3:])) ** 2).sum() / 2
    seen = lambda x, t: jnp.exp(log_rate(x, t)) * efficiency(x)
    x = normals(0, 4 * events, 3)
    kept = (jr.uniform(jr.key(1), (len(x),)) < jax.vmap(efficiency)(x)) & (abs(x) < 3).all(1)

    def hand(key, theta):
        x = jr.uniform(key, (n, 3), minval=-3, maxval=3)
        return 6**3 * jax.vmap(seen, (0, None))(x, theta).mean()

    def library(key, theta):
        return jaxmc.integrate(seen, box, key=key, n=n, args=(theta,), sampler=sampler).value

    def by_rule(rule, theta):
        return jax.vmap(seen, (0, None))(rule[0], theta) @ rule[1]

    def density(norm):
        def log_posterior(key, theta, data):
            fit = jax.vmap(log_rate, (0, None))(data, theta).sum()
            return fit - len(data) * jnp.log(norm(key, theta)) - theta @ theta / 2

        return log_posterior

    return *map(density, (hand, library, by_rule)), jnp.zeros(6) + 0.1, x[kept][:events]


@program
def selection(sampler=IID):
    """What NUTS evaluates at each leapfrog step."""
    hand, library, _, *args = selection_densities(sampler)
    return with_gradient(hand, library, *args)


# Greeks.


def _digital(sampler, gradient, n=2**16):
    """A digital call's delta, vega and their derivatives. By hand: a likelihood ratio."""
    law = lambda p: (jnp.log(p[0]) + 0.05 - p[1] ** 2 / 2, p[1])
    payoff = lambda y: jnp.exp(-0.05) * (y > 0)

    def hand(key, p):
        loc, scale = law(p)
        y = lax.stop_gradient(loc + scale * jr.normal(key, (n,)))
        log_p = stats.norm.logpdf(y, loc, scale)
        return (payoff(y) * jnp.exp(log_p - lax.stop_gradient(log_p))).mean()

    def library(key, p):
        how = dict(key=key, n=n, sampler=sampler, gradient=gradient)
        return jaxmc.expectation(payoff, jaxmc.Normal(*law(p)), **how).value

    step = lambda f: lambda *a: (f(*a), (jax.grad(f, 1)(*a), jax.hessian(f, 1)(*a)))
    return step(hand), step(library), (KEY, jnp.array([1.0, 0.2]))


@program
def digital(sampler=IID):
    """The default finds the edge, which is other work than the hand-written step's."""
    return _digital(sampler, "auto")


@program
def digital_by_score(sampler=IID):
    return _digital(sampler, "score")


# Rendering.


@program
def render(sampler=IID, n=64, side=64):
    """A glossy reflection of a lamp in RGB, with a lobe and a lamp sampled together (MIS)."""
    grid = jnp.stack(jnp.meshgrid(*[jnp.linspace(-1, 1, side)] * 2), -1).reshape(-1, 2)
    pdf = lambda x, loc, scale: jnp.exp(stats.norm.logpdf(x, loc, scale).sum(-1))
    lamp, size, plane = jnp.array([0.3, -0.2]), 0.1, jaxmc.Box(-np.inf, np.inf, dim=2)
    radiance = lambda x, mirror, p: p[1:] * pdf(x, mirror, p[0]) * (0.2 + pdf(x, lamp, size))

    def hand(key, mirror, p):
        z, rough = jr.normal(key, (2, n // 2, 2)), lax.stop_gradient(p[0])
        x = jnp.concatenate([mirror + rough * z[0], lamp + size * z[1]])
        q = (pdf(x, mirror, rough) + pdf(x, lamp, size)) / 2
        return (jax.vmap(radiance, (0, None, None))(x, mirror, p) / q[:, None]).mean(0)

    def library(key, mirror, p):
        q = jaxmc.Mixture([jaxmc.Normal(mirror, p[0]), jaxmc.Normal(lamp, size)])
        how = dict(key=key, n=n, args=(mirror, p), proposal=q, sampler=sampler)
        return jaxmc.integrate(radiance, plane, **how).value

    def step(pixel):
        def loss(p, key):
            image = jax.vmap(pixel, (0, 0, None))(jr.split(key, len(grid)), grid, p)
            return (image * grid[:, :1] ** 2).mean(), image

        def both(key, p):
            gradient, image = jax.grad(loss, has_aux=True)(p, key)
            return image, gradient

        return both

    return step(hand), step(library), (KEY, jnp.array([0.3, 0.9, 0.6, 0.3]))


# Other shapes of program.


@program
def per_example(sampler=IID, n=128, examples=256):
    """A gradient for each example, by `vmap(grad)`: a logistic model with a random offset."""
    x, y = normals(0, examples, 10), jnp.sign(normals(1, examples))
    chance = lambda offset, w, x, y: jax.nn.sigmoid(y * (x @ w + offset))

    def hand(key, theta, x, y):
        offsets = theta[0] * jr.normal(key, (n,))
        return jnp.log(jax.vmap(chance, (0, None, None, None))(offsets, theta[1:], x, y).mean())

    def library(key, theta, x, y):
        how = dict(key=key, n=n, args=(theta[1:], x, y), sampler=sampler, **PATHWISE)
        return jaxmc.expectation(chance, jaxmc.Normal(0, theta[0]), **how).log_value

    def step(one):
        each = jax.vmap(jax.value_and_grad(one, 1), (0, None, 0, 0))
        return lambda key, theta: each(jr.split(key, examples), theta, x, y)

    return step(hand), step(library), (KEY, jnp.full(11, 0.3))


@program
def rollout(sampler=IID, n=256, horizon=50):
    """An expectation in each turn of a `scan`: the mean state of a noisy controlled system."""
    advance = lambda noise, state, gain: jnp.tanh(state + gain @ state + noise)

    def hand(key, state, gain):
        noise = 0.3 * jr.normal(key, (n, 4))
        return jax.vmap(advance, (0, None, None))(noise, state, gain).mean(axis=0)

    def library(key, state, gain):
        how = dict(key=key, n=n, args=(state, gain), sampler=sampler)
        return jaxmc.expectation(advance, jaxmc.Normal(np.zeros(4), 0.3), **how).value

    def cost(mean):
        def total(key, gain):
            turn = lambda state, key: (mean(key, state, gain), state @ state)
            return lax.scan(turn, jnp.ones(4), jr.split(key, horizon))[1].sum()

        return total

    return with_gradient(cost(hand), cost(library), 0.1 * normals(0, 4, 4))


@program
def acquisition(sampler=IID, n=512, batch=8):
    """The expected improvement of a batch of points under a Gaussian process."""
    seen, values = normals(0, 30, 3), normals(1, 30)
    kernel = lambda a, b: jnp.exp(-((a[:, None] - b[None]) ** 2).sum(-1) / 2)
    inverse = jnp.linalg.inv(kernel(seen, seen) + 0.01 * jnp.eye(30))
    improvement = lambda y: jnp.maximum(y.max() - 1, 0)

    def posterior(x):
        gain = kernel(x, seen) @ inverse
        return gain @ values, kernel(x, x) - gain @ kernel(seen, x) + 0.01 * jnp.eye(batch)

    def hand(key, x):
        return jax.vmap(improvement)(jr.multivariate_normal(key, *posterior(x), (n,))).mean()

    def library(key, x):
        q = jaxmc.MultivariateNormal(*posterior(x))
        return jaxmc.expectation(improvement, q, key=key, n=n, sampler=sampler, **PATHWISE).value

    return with_gradient(hand, library, normals(2, batch, 3))


@program
def hedge(sampler=IID, n=2048, dates=16):
    """A loop inside the integrand: the squared loss of hedging a call with a small network."""
    net = eqx.nn.MLP(2, "scalar", 16, 1, jnp.tanh, key=jr.key(1))
    params, static = eqx.partition(net, eqx.is_array)

    def loss(shocks, params):
        def trade(state, today):
            (price, gain), (date, shock) = state, today
            held = eqx.combine(params, static)(jnp.stack([price, date]))
            new = price * jnp.exp(0.05 * shock - 0.05**2 / 2)
            return (new, gain + held * (new - price)), None

        price, gain = lax.scan(trade, (1.0, 0.0), (jnp.linspace(0, 1, dates), shocks))[0]
        return (jnp.maximum(price - 1, 0) - gain - 0.08) ** 2

    def hand(key, params):
        return jax.vmap(loss, (0, None))(jr.normal(key, (n, dates)), params).mean()

    def library(key, params):
        how = dict(key=key, n=n, args=(params,), sampler=sampler)
        return jaxmc.expectation(loss, jaxmc.Normal(np.zeros(dates), 1), **how).value

    return with_gradient(hand, library, params)
