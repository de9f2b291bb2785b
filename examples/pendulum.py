"""Swing up Gymnasium's pendulum, of which only a noisy angle is measured.

The model learns from 1,000 steps of random torque. A sampling controller then plans from the
model's filter, and for comparison from the true dynamics and state. Pass a number of episodes.
"""

import sys
from collections.abc import Callable

import gymnasium
import matplotlib.pyplot as plt
import numpy as np

import fastgp

NOISE, DT, STEPS = 0.02, 0.05, 200  # radians, seconds, steps of an episode
CANDIDATES, KNOTS, HOLD = 200, 6, 3  # A plan holds each of its knots for some steps.

Forecast = Callable[[np.ndarray], np.ndarray]  # from torques (runs, T) to the angles after each


def wrap(angle: np.ndarray) -> np.ndarray:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def measure(observation: np.ndarray, rng: np.random.Generator) -> float:
    return float(wrap(np.arctan2(observation[1], observation[0]) + rng.normal(0, NOISE)))


def learn(env: gymnasium.Env) -> fastgp.GPNOE:
    """Many short episodes, since the pendulum is near the top only if it starts there."""
    rng = np.random.default_rng(0)
    torques, angles = list(rng.uniform(-2, 2, (25, 8)).repeat(5, axis=1)), []
    for seed, episode in enumerate(torques, 100):
        env.reset(seed=seed)
        angles.append(np.array([measure(env.step([torque])[0], rng) for torque in episode]))
    # Each row pairs a torque with the angle after it, so the dead time is 0.
    return fastgp.GPNOE(2, 1, delay=0, training="prediction", angles=[0]).fit(torques, angles)


def replan(plan: np.ndarray, forecast: Forecast, rng: np.random.Generator) -> np.ndarray:
    """The best of the last plan, a step on, and random changes to it."""
    sizes = np.linspace(0, 1.5, CANDIDATES)[:, None] ** 2
    changes = (sizes * rng.standard_normal((CANDIDATES, KNOTS))).repeat(HOLD, axis=1)
    torques = np.clip(np.r_[plan[1:], 0] + changes, -2, 2)
    angles = wrap(forecast(torques))
    costs = angles[:, 1:] ** 2 + 0.1 * (wrap(np.diff(angles)) / DT) ** 2
    return torques[(costs + 0.001 * torques[:, :-1] ** 2).sum(axis=1).argmin()]


def true_angles(state: np.ndarray, torques: np.ndarray) -> np.ndarray:
    (angle, speed), angles = state, np.empty(torques.shape)
    for t, torque in enumerate(torques.T):
        speed = np.clip(speed + DT * (15 * np.sin(angle) + 3 * torque), -8, 8)
        angle = angles[:, t] = angle + DT * speed
    return angles


def episode(env: gymnasium.Env, seed: int, model: fastgp.GPNOE | None) -> tuple[float, list]:
    """The return and the angles. Without a model, the controller knows the truth."""
    rng, plant, (observation, _) = np.random.default_rng(seed), env.unwrapped, env.reset(seed=seed)
    # Few of the data are from the top. The offset makes up for what the model misses there.
    f = model and model.filter([measure(observation, rng)], u_init=[0.0], offset=True)
    plan, total, angles = np.zeros(KNOTS * HOLD), 0.0, []

    def forecast(torques: np.ndarray) -> np.ndarray:
        return f.simulate(torques[..., None]).mean if f else true_angles(plant.state, torques)

    for _ in range(STEPS):
        plan = replan(plan, forecast, rng)
        observation, reward, *_ = env.step(plan[:1])
        angle = measure(observation, rng)
        if f:
            f.step(plan[0], angle)
        total += float(reward)
        angles.append(plant.state[0])
    return total, angles


def main(episodes: int = 10) -> None:
    env = gymnasium.make("Pendulum-v1")
    controllers = {"learned model, noisy angle": learn(env), "true dynamics and state": None}
    figure, axes = plt.subplots(1, 2, sharey=True, figsize=(8, 2.8), layout="constrained")
    for ax, (name, model) in zip(axes, controllers.items(), strict=True):
        returns, angles = zip(*(episode(env, seed, model) for seed in range(episodes)), strict=True)
        print(f"Mean return with the {name}: {np.mean(returns):.1f}")
        ax.plot(DT * np.arange(STEPS), abs(wrap(np.transpose(angles))), linewidth=1)
        ax.set(title=name.capitalize(), xlabel="seconds")
    axes[0].set(ylabel="radians from the top")
    figure.savefig("pendulum.png")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
