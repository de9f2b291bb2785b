"""Balance a learned plant at an unstable point, with an LQR from python-control.

A ball rolls on a hill between two valleys, and only its position is measured, with noise. The model
is linearised on the hilltop, and its filter supplies the state that the gain needs.
"""

import control
import matplotlib.pyplot as plt
import numpy as np

import fastgp

NOISE = 0.01


def roll(position: float, speed: float, force: float) -> tuple[float, float]:
    """The real plant, one sample later."""
    speed += 0.2 * (force + position - position**3 - 0.8 * speed)
    return position + 0.2 * speed, speed


def learn(rng: np.random.Generator) -> fastgp.GPNOE:
    forces, states = rng.uniform(-1, 1, 100).repeat(6), [(1.0, 0.0)]
    for force in forces[:-1]:
        states.append(roll(*states[-1], force))
    positions = np.array(states)[:, 0] + rng.normal(0, NOISE, len(forces))
    return fastgp.GPNOE(n_out=2, n_in=1, training="prediction").fit(forces, positions)


def main() -> None:
    rng = np.random.default_rng(0)
    model = learn(rng)

    # Without a force there are three steady states, so give the state: two positions of 0.
    linear = model.linearize(0.0, x=[0.0, 0.0])
    print(f"The largest pole on the hilltop is {abs(np.linalg.eigvals(linear.A)).max():.3f}.")
    gain = control.dlqr(linear.to_control(), linear.C.T @ linear.C, 0.2)[0]

    f, state, log = model.filter(), (1.0, 0.0), []
    for tick in range(120):
        force = np.clip(-gain @ (f.state - linear.x), -1, 1)[0] if tick >= 20 else 0.0
        f.step(force, state[0] + rng.normal(0, NOISE))
        log.append((state[0], force))
        state = roll(*state, force)
    positions, forces = np.transpose(log)
    print(f"In the last 50 steps the ball stays within {abs(positions[-50:]).max():.3f} of it.")

    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 3), layout="constrained")
    top.axhline(0, color="0.7", linestyle="--")
    top.plot(positions)
    top.set(title="The LQR takes over at step 20", ylabel="position")
    bottom.plot(forces, color="0.4", drawstyle="steps-post")
    bottom.set(xlabel="step", ylabel="force")
    figure.savefig("lqr.png")


if __name__ == "__main__":
    main()
