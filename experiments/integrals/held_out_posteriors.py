"""Evidence problems that were written after tempering, and were not used to tune it.

Two or three of each kind: hierarchical, latent-process, spectral, lattice and symmetric. Each
reference sums out what it can exactly, and takes the few axes that are left on a grid.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from scipy import special, stats
from scipy.special import logsumexp

from .posteriors import _grid, _normal, _normal_prior, _target, _uniform_prior


def _log_gaussian(y, covariance):
    """Of one vector or of several in columns, for covariances with any leading axes."""
    y = y.reshape(len(y), -1)
    squares = (y * np.linalg.solve(covariance, y)).sum(axis=(-1, -2))
    return -(squares + y.shape[1] * np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2


def _on_whole_space(name, dim, log_joint, log_z, reference, width=2.0):
    prior = _normal_prior("none", np.full(dim, width))
    return _target(name, dim, prior, None, log_z, reference, logf=log_joint)


def binomial_groups(groups=20, trials=25):
    """Log odds that share a normal prior, in centred form."""
    rng = np.random.default_rng(101)
    hits = rng.binomial(trials, special.expit(-1 + 0.7 * rng.standard_normal(groups)))
    loglike = lambda odds, xp: hits * odds - trials * xp.logaddexp(0, odds)

    def log_joint(x):
        prior = (
            _normal(x[0], 0, 2) + _normal(x[1], -0.5, 1) + _normal(x[2:], x[0], jnp.exp(x[1])).sum()
        )
        return prior + loglike(x[2:], jnp).sum()

    (means, a), (logs, b), (noise, c) = (
        _grid(-3, 1, 80),
        _grid(-6, 2, 120),
        _grid(-7, 7, 280),
    )

    def at(log):
        odds = (means[:, None] + math.exp(log) * noise)[..., None]
        each = logsumexp(loglike(odds, np) + stats.norm.logpdf(noise)[:, None], axis=1) + c
        return each.sum(axis=1) + stats.norm(0, 2).logpdf(means) + stats.norm(-0.5, 1).logpdf(log)

    log_z = logsumexp([at(log) for log in logs]) + a + b
    return _on_whole_space(f"binomial{groups + 2}", groups + 2, log_joint, log_z, "nested grids")


def variance_components(groups=57, rows=3):
    """Unknown spreads between groups and within them, in non-centred form."""
    rng = np.random.default_rng(102)
    y = 0.8 * rng.standard_normal(groups) + 0.6 * rng.standard_normal((rows, groups))
    slope_of = np.arange(rows) - 1.0

    def loglike(x):
        mean = x[0] * slope_of[:, None] + jnp.exp(x[1]) * x[3:][None]
        return _normal(y, mean, jnp.exp(x[2])).sum()

    (slopes, a), (logs, b) = _grid(-0.5, 0.5, 50), _grid(-1.5, 1, 125)
    between, within = np.exp(2 * logs)[:, None, None, None], np.exp(2 * logs)[:, None, None]
    covariance = between + within * np.eye(rows)
    terms = [
        _log_gaussian(y - s * slope_of[:, None], covariance) + stats.norm.logpdf(s) for s in slopes
    ]
    priors = stats.norm.logpdf(logs)
    log_z = logsumexp(np.array(terms) + priors[:, None] + priors) + a + 2 * b
    prior = _normal_prior("N(0, 1)", np.ones(groups + 3))
    return _target(
        f"variances{groups + 3}", groups + 3, prior, loglike, log_z, "Gaussian, and a grid"
    )


def latent_autoregression(steps=48):
    """States seen through noise, with an unknown persistence and size of step."""
    rng = np.random.default_rng(103)
    lags = np.subtract.outer(np.arange(steps), np.arange(steps))
    response = lambda rho: np.where(lags >= 0, rho ** np.abs(lags), 0.0)
    y = 0.7 * response(0.8) @ rng.standard_normal(steps) + 0.5 * rng.standard_normal(steps)

    def log_joint(x):
        states, before = x[2:], jnp.concatenate([jnp.zeros(1), x[2:-1]])
        prior = (
            _normal(x[:2], 0, 1).sum()
            + _normal(states, jnp.tanh(x[0]) * before, jnp.exp(x[1])).sum()
        )
        return prior + _normal(y, states, 0.5).sum()

    (free, a), (logs, b) = _grid(-1, 6, 100), _grid(-2.5, 1, 70)

    def at(value):
        shape = response(math.tanh(value)) @ response(math.tanh(value)).T
        covariance = np.exp(2 * logs)[:, None, None] * shape + 0.25 * np.eye(steps)
        return _log_gaussian(y, covariance) + stats.norm.logpdf(logs) + stats.norm.logpdf(value)

    log_z = logsumexp([at(value) for value in free]) + a + b
    return _on_whole_space(
        f"latent_ar{steps + 2}", steps + 2, log_joint, log_z, "Gaussian, and a grid"
    )


def stochastic_volatility(steps=100, rho=0.95, size=0.3):
    rng, states = np.random.default_rng(104), [0.0]
    for noise in rng.standard_normal(steps):
        states.append(rho * states[-1] + size * noise)
    y = np.exp(np.array(states[1:]) / 2) * rng.standard_normal(steps)

    def log_joint(x):
        before = jnp.concatenate([jnp.zeros(1), x[:-1]])
        return (_normal(x, rho * before, size) + _normal(y, 0, jnp.exp(x / 2))).sum()

    nodes, log_step = _grid(-8, 8, 400)
    transition = stats.norm(rho * nodes[:, None], size).pdf(nodes) * math.exp(log_step)
    ahead, log_z = stats.norm(0, size).pdf(nodes) * math.exp(log_step), 0.0
    for datum in y:
        joint = ahead * stats.norm(0, np.exp(nodes / 2)).pdf(datum)
        ahead, log_z = joint / joint.sum() @ transition, log_z + math.log(joint.sum())
    return _on_whole_space(f"volatility{steps}", steps, log_joint, log_z, "a filter on a grid", 1.0)


def phase_at_the_ends(count=40):
    """One tone, whose phase is near ±π."""
    rng = np.random.default_rng(105)
    t = np.sort(rng.uniform(-5, 5, count))
    y = 0.9 * np.cos(7.3 * t + 3.12) + 0.5 * rng.standard_normal(count)
    loglike = lambda x: _normal(y, x[0] * jnp.cos(x[1] * t + x[2]), 0.5).sum()
    (rates, a), (phases, b) = _grid(0, 20, 2000), _grid(-np.pi, np.pi, 120)
    waves = np.cos(rates[:, None, None] * t + phases[:, None])
    precision, best = (waves**2).sum(axis=-1) / 0.25, waves @ y / (waves**2).sum(axis=-1)
    inside = special.ndtr((3 - best) * precision**0.5) - special.ndtr(-best * precision**0.5)
    terms = precision * best**2 / 2 + np.log((inside + 1e-300) * (2 * np.pi / precision) ** 0.5)
    log_z = logsumexp(terms) + a + b + stats.norm(0, 0.5).logpdf(y).sum() - math.log(120 * np.pi)
    prior = _uniform_prior("uniform", np.array([0, 0, -np.pi]), np.array([3, 20, np.pi]), 3)
    return _target("phase3", 3, prior, loglike, log_z, "a grid")


def two_tones(count=30):
    """Two frequencies that can swap, each with two amplitudes."""
    rng = np.random.default_rng(106)
    t = np.sort(rng.uniform(-3, 3, count))
    y = np.sin(2.2 * t + 1) + 0.7 * np.cos(5.1 * t) + 0.5 * rng.standard_normal(count)

    def log_joint(x):
        angles = x[:2, None] * t[None]
        mean = x[2:4] @ jnp.sin(angles) + x[4:] @ jnp.cos(angles)
        return _normal(x[2:], 0, 1).sum() - math.log(64) + _normal(y, mean, 0.5).sum()

    rates, step = _grid(0, 8, 200)
    kernels = np.cos(rates[:, None, None] * np.subtract.outer(t, t))
    terms = [_log_gaussian(y, kernel + kernels + 0.25 * np.eye(count)) for kernel in kernels]
    lower, upper = np.r_[0, 0, [-np.inf] * 4], np.r_[8, 8, [np.inf] * 4]
    logprior = lambda x: _normal(x[2:], 0, 1).sum() - math.log(64)
    transform = lambda u: jnp.concatenate([8 * u[:2], ndtri(u[2:])])
    prior = "uniform, and N(0, 1)", lower, upper, logprior, transform
    log_z = logsumexp(terms) + 2 * step - math.log(64)
    return _target("tones6", 6, prior, None, log_z, "Gaussian, and a grid", logf=log_joint)


def xy_ring(dim=12, coupling=1.5, field=0.4):
    """Angles that pull on their neighbours, in a field that points at ±π."""
    loglike = lambda x: (coupling * jnp.cos(x - jnp.roll(x, 1)) - field * jnp.cos(x)).sum()
    nodes, _ = _grid(-np.pi, np.pi, 64)
    transfer = np.exp(coupling * np.cos(nodes[:, None] - nodes) - field * np.cos(nodes)) / 64
    log_z = math.log(np.trace(np.linalg.matrix_power(transfer, dim)))
    prior = _uniform_prior("uniform", -np.pi, np.pi, dim)
    return _target(f"xy{dim}", dim, prior, loglike, log_z, "a transfer matrix")


def free_field(side=9, mass=0.1):
    """A light scalar field on a torus."""

    def log_joint(x):
        field = x.reshape(side, side)
        links = sum(((field - jnp.roll(field, 1, axis)) ** 2).sum() for axis in (0, 1))
        return -(links + mass**2 * x @ x) / 2

    waves = 2 - 2 * np.cos(2 * np.pi * np.arange(side) / side)
    log_z = -np.log((waves[:, None] + waves + mass**2) / (2 * np.pi)).sum() / 2
    return _on_whole_space(f"field{side**2}", side**2, log_joint, log_z, "a determinant")


def double_well_ring(dim=24, stiffness=3.0):
    """Two ordered states, and kinks between them."""
    well = lambda x: 0.6 * (x * x - 1.2) ** 2 - 0.02 * x
    log_joint = lambda x: -(stiffness / 2 * (x - jnp.roll(x, 1)) ** 2 + well(x)).sum()
    nodes, step = _grid(-4, 4, 200)
    transfer = np.exp(step - stiffness / 2 * (nodes[:, None] - nodes) ** 2 - well(nodes))
    log_z = math.log(np.trace(np.linalg.matrix_power(transfer, dim)))
    return _on_whole_space(f"wells{dim}", dim, log_joint, log_z, "a transfer matrix", 1.0)


def one_factor(rows=15):
    """Loadings times scores, which can trade their size and both change sign."""
    rng = np.random.default_rng(107)
    y = np.outer([1.2, -0.7, 0.9], rng.standard_normal(rows)) + 0.4 * rng.standard_normal((3, rows))
    loglike = lambda x: _normal(y, jnp.outer(x[:3], x[3:]), 0.4).sum()
    nodes, step = _grid(-3.6, 3.6, 90)
    loadings = np.stack(np.meshgrid(nodes, nodes, nodes), axis=-1).reshape(-1, 3)
    squares = (loadings**2).sum(axis=1)
    explained = ((loadings @ y) ** 2).sum(axis=1) / (0.16 + squares) / 0.32
    terms = (
        explained - rows / 2 * np.log1p(squares / 0.16) + stats.norm.logpdf(loadings).sum(axis=1)
    )
    log_z = logsumexp(terms) + 3 * step + stats.norm(0, 0.4).logpdf(y).sum()
    prior = _normal_prior("N(0, 1)", np.ones(rows + 3))
    return _target(f"factor{rows + 3}", rows + 3, prior, loglike, log_z, "Gaussian, and a grid")


def lost_signs(dim=8, seen=5):
    """Only the squares of five projections are measured, which leaves 32 modes."""
    rng = np.random.default_rng(108)
    axes, y = np.linalg.qr(rng.standard_normal((dim, dim)))[0][:seen], rng.uniform(1, 3, seen)
    loglike = lambda x: _normal(y, (axes @ x) ** 2, 0.2).sum()
    nodes, step = _grid(-4, 4, 2000)
    each = stats.norm.logpdf(nodes) + stats.norm(nodes**2, 0.2).logpdf(y[:, None])
    log_z = (logsumexp(each, axis=1) + step).sum()
    prior = _normal_prior("N(0, 1)", np.ones(dim))
    return _target(f"signs{dim}", dim, prior, loglike, log_z, "a product of sums")


def targets():
    """Their references take some seconds."""
    return [
        binomial_groups(),
        variance_components(),
        latent_autoregression(),
        stochastic_volatility(),
        phase_at_the_ends(),
        two_tones(),
        xy_ring(),
        free_field(),
        double_well_ring(),
        one_factor(),
        lost_signs(),
    ]
