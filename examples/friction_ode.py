"""A friction law, learned from measurements, inside scipy.integrate.solve_ivp.

A mass on a spring is driven by a slow force. The solver calls the GP for the friction at every
stage, and its Jacobian for the implicit steps.
"""

from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp

import fastgp

MASS, STIFFNESS = 1.0, 4.0
TIMES = np.linspace(0, 20, 400)


def true_friction(speed: np.ndarray) -> np.ndarray:
    """Coulomb and viscous friction, with a Stribeck peak at low speed."""
    return (0.5 + 0.3 * np.exp(-((speed / 0.4) ** 2))) * np.tanh(speed / 0.1) + 0.2 * speed


def positions(friction: Callable, **solver: object) -> np.ndarray:
    def rates(t: float, state: np.ndarray) -> list[float]:
        force = 2 * np.sin(1.2 * t) - STIFFNESS * state[0] - friction(state[1:]).item()
        return [state[1], force / MASS]

    return solve_ivp(rates, (0, 20), [0, 0], "Radau", TIMES, rtol=1e-6, atol=1e-8, **solver).y[0]


def main() -> None:
    rng = np.random.default_rng(0)
    speeds = rng.normal(0, 0.8, (200, 1))
    forces = true_friction(speeds) + 0.01 * rng.standard_normal(speeds.shape)
    predictor = fastgp.GPRegressor().fit(speeds, forces).predictor()

    def jacobian(_: float, state: np.ndarray) -> list[list[float]]:
        return [[0, 1], [-STIFFNESS / MASS, -predictor.jacobian(state[1:]).item() / MASS]]

    truth = positions(true_friction)
    viscous = np.linalg.lstsq(speeds, forces, rcond=None)[0].item()
    errors = {
        "GP friction": abs(positions(predictor.mean, jac=jacobian) - truth).max(),
        "viscous friction": abs(positions(lambda speed: viscous * speed) - truth).max(),
    }
    print(f"The mass moves by up to {abs(truth).max():.3f} m.")
    for name, error in errors.items():
        print(f"Largest position error with {name}: {error:.4f} m")
    if errors["GP friction"] > 0.1 * errors["viscous friction"]:
        raise SystemExit("The GP should be ten times as accurate.")


if __name__ == "__main__":
    main()
