"""Pieces of ordinary JAX. Each maps a state, a point and parameters, all 3-vectors, to a state.

None has a jump that moves with the parameters, so plain JAX's derivatives are the right ones.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.ode import odeint
from jax.scipy import linalg, sparse, stats


def _matrix(h, a):
    return (2 + a[0] ** 2) * jnp.eye(3) + jnp.outer(h, h)


def _place(x):
    return (3 * x[0]).astype(np.int32)


@jax.custom_jvp
def _own_tangent(h):
    return jnp.sin(h)


# The rules differ from the true derivatives, to show that they are the ones used.
_own_tangent.defjvps(lambda dot, _, h: 2 * jnp.cos(h) * dot)


@jax.custom_jvp
def _branching_tangent(h, x):
    return h * x


@_branching_tangent.defjvp
def _(primals, tangents):
    h, x = primals
    return h * x, x * lax.cond(x[0] > 0.4, lambda: 3.0, lambda: 1.0) * tangents[0]


@jax.custom_vjp
def _own_cotangent(h):
    return jnp.tanh(h)


_own_cotangent.defvjp(
    lambda h: (jnp.tanh(h), h), lambda h, bar: (jnp.linalg.solve(_matrix(h, h), bar),)
)


def _root(h, x, a):
    newton = lambda f, y: lax.fori_loop(0, 12, lambda _, y: y - f(y) / (3 * y * y + 1), y)
    divide = lambda g, y: y / g(jnp.ones_like(y))
    return lax.custom_root(lambda y: y**3 + y - h * a, 0 * x, newton, divide)


def _until_small(h, x, a):
    halve = lambda state: (state[0] / 2, jnp.sin(state[1] * a))
    return lax.while_loop(lambda state: state[0] > 0.2, halve, (x[1], h))[1]


BOTH_MODES = {
    "cond": lambda h, x, a: lax.cond(x[0] > 0.5, lambda: a * h, lambda: a * a),
    "cond on a parameter": lambda h, x, a: lax.cond(
        a[0] > 0.75, lambda: h / (1 + a), lambda: jnp.sin(h * a)
    ),
    "cond that guards a root": lambda h, x, a: lax.cond(
        x[1] > 0.5, lambda: jnp.sqrt(a * (x[1] - 0.5)) * h, lambda: h
    ),
    "switch": lambda h, x, a: lax.switch(_place(x), [jnp.sin, jnp.square, lambda h: h * a], h),
    "piecewise": lambda h, x, a: h
    * jnp.piecewise(x, [x < 0.3, x > 0.7], [lambda x: a[0] * x, lambda x: a[1] + x, 1.0]),
    "where": lambda h, x, a: jnp.where(x > 0.5, h * a, -h),
    "scan": lambda h, x, a: lax.scan(lambda c, t: (jnp.sin(c * t), c * a[1]), a[0], h + x)[1],
    "cond in a loop": lambda h, x, a: lax.fori_loop(
        0, 3, lambda i, h: lax.cond(x[i] > 0.5, lambda: jnp.cos(h * a), lambda: h + a), h
    ),
    "associative scan": lambda h, x, a: lax.associative_scan(jnp.multiply, h + a) + jnp.cumsum(h),
    "checkpoint": jax.checkpoint(lambda h, x, a: jnp.sin(h * a) + x),
    "jit and vmap": jax.jit(jax.vmap(lambda h, x, a: lax.cond(x < 0.5, jnp.sin, jnp.cos, h * a))),
    "custom jvp": lambda h, x, a: _own_tangent(h * a) + jax.nn.softplus(h),
    "custom jvp that branches": lambda h, x, a: _branching_tangent(h * a, x),
    "stop gradient": lambda h, x, a: h * lax.stop_gradient(a * h) + a,
    "solve": lambda h, x, a: jnp.linalg.solve(_matrix(h, a), x),
    "determinant": lambda h, x, a: h * jnp.linalg.slogdet(_matrix(h, a))[1],
    "cholesky": lambda h, x, a: linalg.cho_solve(linalg.cho_factor(_matrix(h, a)), x),
    "one matrix": lambda h, x, a: h * stats.multivariate_normal.logpdf(h, x, _matrix(a, a)) / 4,
    "eigenvalues": lambda h, x, a: jnp.linalg.eigvalsh(
        _matrix(h, a) + jnp.diag(jnp.arange(3.0))
    ),
    "conjugate gradients": lambda h, x, a: sparse.linalg.cg(_matrix(h, a), x, tol=1e-12)[0],
    "root": _root,
    "sort": lambda h, x, a: jnp.sort(h * a + x) + h[jnp.argsort(x)],
    "top k": lambda h, x, a: h * lax.top_k(a + x, 2)[0][1],
    "scatter": lambda h, x, a: h.at[_place(x)].add(a[0] * h[1]).at[0].set(a[2] * x[2]),
    "gather": lambda h, x, a: h * a[_place(x)] + jnp.interp(x, jnp.arange(3.0) / 2, a),
    "dynamic slice": lambda h, x, a: lax.dynamic_slice(jnp.append(h, a), [_place(x)], [3]),
    "inner grad": lambda h, x, a: jax.grad(lambda h: jnp.sin(h @ a) * h[0])(h),
    "inner grad of a cond": lambda h, x, a: jax.grad(
        lambda h: lax.cond(x[2] > 0.5, lambda: jnp.sin(h @ a), lambda: (h**3).sum())
    )(h),
    "inner jacobian": lambda h, x, a: jax.jacfwd(lambda h: jnp.tanh(h * a[::-1]).cumsum())(h) @ x,
    "fft": lambda h, x, a: jnp.fft.ifft(jnp.fft.fft(h) * jnp.fft.fft(a)).real,
    "random": lambda h, x, a: h + a * jax.random.normal(jax.random.key(1), (3,), h.dtype),
}  # fmt: skip
FORWARD_ONLY = {"while": _until_small}
REVERSE_ONLY = {
    "custom vjp": lambda h, x, a: _own_cotangent(h * a),
    "ode": lambda h, x, a: odeint(lambda y, t, a: -a * y, h + x, jnp.arange(2.0), a)[1],
}
PIECES = BOTH_MODES | FORWARD_ONLY | REVERSE_ONLY


def composed(names):
    def f(x, a):
        h = x * a
        for name in names:
            h = jnp.tanh(h / 2 + PIECES[name](h, x, a) / 2)
        return h @ (1 + x)

    return f
