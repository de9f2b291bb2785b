"""JAX in float64, compiled ahead of the timing, with `scan` for rollouts and `vmap` over it."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular

from bench import workloads as w
from bench.libraries import Call, Calls, root_of_variance
from bench.libraries.with_numpy import Model
from bench.spring import Doubt, Map, doubt_of, map_of, trained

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


def _evaluate(f: Map, z: Any) -> Any:
    r2 = sum((z[i] / f.scale[:, i, None] - f.centers[:, i]) ** 2 for i in range(len(z)))
    affine = sum((z[i] * f.slope[:, i] for i in range(len(z))), f.offset)
    return affine + jnp.sum(f.weights * jnp.exp(-0.5 * r2), axis=1)


def _run(f: Map, function: Any, u: Any) -> Any:
    """One run from rest, with `function` in the place of the map."""
    (q, d), states = f.scale.shape, len(f.sensor)

    def step(z: Any, u_t: Any) -> Any:
        z = jnp.hstack([z[:states], z[states + 1 :], u_t])
        return jnp.hstack([z[q:states], function(z), z[states:]]), jnp.sum(f.sensor * z[:states])

    return jax.lax.scan(step, jnp.hstack([jnp.zeros(states), jnp.full(d - states, u[0])]), u)[1]


def trained_runs(runs: w.Runs) -> Calls:
    f = map_of(trained(runs.model))
    run = partial(_run, f, partial(_evaluate, f))
    yield Call(_compiled(jax.vmap(run), runs.u) if len(runs.u) > 1 else _compiled(run, runs.u[0]))


def _draw_map(f: Map, doubt: Doubt, key: Any) -> Any:
    """A draw from the prior, moved so that it is one from the posterior at the centres."""
    (q, d), keys = f.scale.shape, jax.random.split(key, 5)
    frequency = jax.random.normal(keys[0], (d, q, w.FEATURES)) / f.scale.T[..., None]
    phase = 2 * np.pi * jax.random.uniform(keys[1], (q, w.FEATURES))
    amplitude = jax.random.rayleigh(
        keys[2], np.sqrt(doubt.variance / w.FEATURES)[:, None], phase.shape
    )

    def waves(z: Any) -> Any:
        return jnp.sum(amplitude * jnp.sin(sum((z[i] * frequency[i] for i in range(d)), phase)), 1)

    points = f.centers * f.scale[..., None]
    features = np.einsum("qij,qin->qjn", doubt.affine, np.insert(points, 0, 1, axis=1))
    normal = jax.random.normal(keys[3], (q, 1 + d))
    seen = jax.vmap(waves, out_axes=1)(points.T[..., None]) + jnp.vecmat(normal, features)
    whitened = doubt.root @ jax.random.normal(keys[4], doubt.root.shape[2:])
    whitened -= solve_triangular(doubt.factors, (doubt.is_center * seen)[..., None], lower=True)[
        ..., 0
    ]
    update = solve_triangular(doubt.factors, whitened[..., None], 1, lower=True)[..., 0]
    affine = jnp.matvec(doubt.affine, normal + jnp.matvec(features, update))
    moved = f._replace(
        weights=f.weights + doubt.variance[:, None] * update,
        slope=f.slope + affine[:, 1:],
        offset=f.offset + affine[:, 0],
    )
    return lambda z: waves(z) + _evaluate(moved, z)


def trained_samples(runs: w.Runs) -> Calls:
    f, doubt = map_of(trained(runs.model)), doubt_of(trained(runs.model))
    sample = jax.vmap(lambda key, u: _run(f, _draw_map(f, doubt, key), u), (0, None))
    yield Call(_compiled(sample, jax.random.split(jax.random.key(0), w.TRAJECTORIES), runs.u[0]))
