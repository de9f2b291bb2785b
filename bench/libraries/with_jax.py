"""JAX in float64, compiled ahead of the timing, with `scan` for rollouts."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve

from bench import workloads as w
from bench.libraries import Call, Calls, root_of_variance
from bench.libraries.with_numpy import Model

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_enable_async_dispatch", False)


def _compiled(function: Any, *arguments: Any) -> partial[Any]:
    arguments = jax.device_put(arguments)
    compiled = jax.jit(function).lower(*arguments).compile()
    return partial(lambda: jax.block_until_ready(compiled(*arguments)))


def _hyperparameters(p: w.Problem) -> w.Array:
    first = {w.RQ: [w.ALPHA], w.LINEAR_SE: [w.SLOPE, w.OFFSET]}.get(p.kernel, [])
    return np.hstack([first, w.VARIANCE, p.lengthscale])


def _cross(kernel: str, theta: Any, Z: Any, X: Any) -> Any:
    """Return k(Z, X) for the hyperparameters `theta`, in fastgp's order."""
    d = X.shape[1]
    variance, A, B = theta[-d - 1], Z / theta[-d:], (X / theta[-d:]).T
    if d <= 8:  # XLA fuses a short unrolled sum into one loop; a long one loses to the product.
        r2 = sum((A[:, i, None] - B[i]) ** 2 for i in range(d))
    else:
        r2 = jnp.sum(A**2, axis=1)[:, None] + jnp.sum(B**2, axis=0) - 2 * A @ B
    if kernel == w.MATERN:
        s = jnp.sqrt(5 * jnp.maximum(r2, 1e-30))
        return variance * (1 + s + s * s / 3) * jnp.exp(-s)
    if kernel == w.RQ:
        return variance * jnp.exp(-theta[0] * jnp.log1p(r2 / (2 * theta[0])))
    K = variance * jnp.exp(-0.5 * r2)
    return K + theta[0] * Z @ X.T + theta[1] if kernel == w.LINEAR_SE else K


def batch_mean(p: w.Problem) -> Calls:
    theta, alpha = _hyperparameters(p), Model(p).weights / w.VARIANCE
    yield Call(_compiled(lambda Z: _cross(p.kernel, theta, Z, p.X) @ alpha, p.Z))


point_mean = batch_mean


def point_mean_var(p: w.Problem) -> Calls:
    model = Model(p)

    def predict(Z: Any, R: Any) -> tuple[Any, Any]:
        K = _cross(p.kernel, _hyperparameters(p), Z, p.X) / w.VARIANCE
        linear = w.OFFSET + w.SLOPE * jnp.sum(Z**2, axis=1) if p.kernel == w.LINEAR_SE else 0.0
        return K @ model.weights, linear + w.VARIANCE * (1 - jnp.sum((K @ R) ** 2, axis=1))

    yield Call(_compiled(predict, p.Z, model.R.T))


def batch_std(p: w.Problem) -> Calls:
    for call in point_mean_var(p):
        yield Call(call.run, root_of_variance)


def gram(p: w.Problem) -> Calls:
    yield Call(_compiled(lambda X: _cross(p.kernel, _hyperparameters(p), X, X), p.X))


def likelihood(p: w.Problem) -> Calls:
    def evaluate(theta: Any, X: Any) -> tuple[Any, Any]:
        # Only the kernel is differentiated: going back through the Cholesky factor costs more.
        K, pull_back = jax.vjp(lambda theta: _cross(p.kernel, theta, X, X), theta)
        identity = jnp.eye(len(X))
        L = jnp.linalg.cholesky(K + w.NOISE * identity)
        inverse = cho_solve((L, True), identity)
        alpha = inverse @ p.y
        value = -0.5 * (p.y @ alpha + len(X) * np.log(2 * np.pi)) - jnp.log(jnp.diag(L)).sum()
        return value, theta * pull_back((jnp.outer(alpha, alpha) - inverse) / 2)[0]

    yield Call(_compiled(evaluate, _hyperparameters(p), p.X))


def _scan(step: Any, x0: Any, u: Any) -> Any:
    return jax.lax.scan(lambda x, u_t: (step(x, u_t), x), x0, u)[1]


def rollout(plant: w.Plant) -> Calls:
    centers = plant.states[0].X.T.copy()
    precision = np.array([p.lengthscale**-2 for p in plant.states])
    weights = np.array([Model(p).weights for p in plant.states])

    def step(x: Any, u: Any) -> Any:
        z = [*x, *u]
        r2 = sum(precision[:, i, None] * (z[i] - centers[i]) ** 2 for i in range(len(z)))
        return jnp.sum(weights * jnp.exp(-0.5 * r2), axis=1)

    def any_kernel(x: Any, u: Any) -> Any:
        Z = jnp.hstack([x, u])[None]
        rows = [_cross(p.kernel, _hyperparameters(p), Z, p.X) for p in plant.states]
        return jnp.sum(weights / w.VARIANCE * jnp.vstack(rows), axis=1)

    is_plain = plant.states[0].kernel == w.SE and len(centers) <= 8
    yield Call(_compiled(partial(_scan, step if is_plain else any_kernel), plant.x0, plant.u))


def _draw(model: Model, key: Any) -> Any:
    """Return the function that evaluates trajectory i's draw at row i of its argument."""
    p, keys, shape = model.p, jax.random.split(key, 4), (w.TRAJECTORIES, w.FEATURES)
    frequency = jax.random.normal(keys[0], (p.X.shape[1], *shape)) / p.lengthscale[:, None, None]
    phase = 2 * np.pi * jax.random.uniform(keys[1], shape)
    amplitude = jax.random.rayleigh(keys[2], np.sqrt(w.VARIANCE / w.FEATURES), shape)

    def prior(Z: Any) -> Any:
        angle = sum((Z[:, i, None] * frequency[i] for i in range(len(frequency))), phase)
        return jnp.sum(amplitude * jnp.sin(angle), axis=1)

    seen = jax.lax.map(prior, p.X[:, None])
    seen += np.sqrt(w.NOISE) * jax.random.normal(keys[3], seen.shape)
    update = cho_solve((model.L, True), p.y[:, None] - seen).T / w.VARIANCE
    return lambda Z: prior(Z) + jnp.sum(update * _cross(p.kernel, _hyperparameters(p), Z, p.X), 1)


def sampled_rollouts(plant: w.Plant) -> Calls:
    models = [Model(p) for p in plant.states]

    def simulate(keys: Any, x0: Any, u: Any) -> Any:
        draws = [_draw(model, key) for model, key in zip(models, keys, strict=True)]

        def step(x: Any, u_t: Any) -> Any:
            Z = jnp.hstack([x, jnp.tile(u_t, (w.TRAJECTORIES, 1))])
            return jnp.column_stack([draw(Z) for draw in draws])

        return _scan(step, jnp.tile(x0, (w.TRAJECTORIES, 1)), u).swapaxes(0, 1)

    yield Call(
        _compiled(simulate, jax.random.split(jax.random.key(0), w.STATES), plant.x0, plant.u)
    )
