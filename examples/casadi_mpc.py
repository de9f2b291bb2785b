"""Model predictive control of two tanks, on a learned model, with CasADi and IPOPT.

The pump fills the upper tank, which drains into the lower one. The controller holds the lower
level at a target, and keeps the upper one below a limit by two of the GP's standard deviations for
one step. Then the lower tank springs a leak, which the filter's offset makes up for.
"""

import casadi
import matplotlib.pyplot as plt
import numpy as np

import fastgp

HORIZON, TARGET, LIMIT, NOISE = 8, 1.0, 1.6, 0.002
LEAK_AT, STEPS = 20, 90


def tanks(levels: np.ndarray, pump: float, leak: float = 0.0) -> np.ndarray:
    """The real plant: the levels one sample later."""
    for _ in range(10):
        upper, lower = 0.05 * np.sqrt(np.maximum(levels, 0))
        levels = levels + np.array([0.1 * pump - upper, upper - (1 + leak) * lower])
    return levels


def learn(rng: np.random.Generator) -> fastgp.GPSSM:
    pump, levels = rng.uniform(0.1, 1, 50).repeat(3), [np.array([0.3, 0.3])]
    for flow in pump[:-1]:
        levels.append(tanks(levels[-1], flow))
    measured = levels + rng.normal(0, NOISE, (len(pump), 2))
    # Few centres keep the optimiser's expressions small.
    kernel = fastgp.kernels.SquaredExponential(ard=True)
    return fastgp.GPSSM(training="prediction", kernel=kernel, n_inducing=15).fit(pump, measured)


def controller(model: fastgp.GPSSM) -> casadi.Function:
    """From the filter's state and its two offsets to the pump's best settings over the horizon."""
    exported, problem = fastgp.export.to_casadi(model), casadi.Opti()
    now, state_offset, output_offset = (problem.parameter(2) for _ in range(3))
    x, u = problem.variable(2, HORIZON), problem.variable(1, HORIZON)
    before = casadi.horzcat(now, x[:, :-1])
    problem.subject_to(x == exported.step(before, u)[0] + state_offset)
    upper, lower = casadi.vertsplit(x + output_offset)
    margin = 2 * casadi.sqrt(exported.variance(casadi.vertcat(before, u))[0, :] + 1e-10)
    problem.subject_to(upper + margin <= LIMIT)
    problem.subject_to(problem.bounded(0, u, 1))
    problem.minimize(casadi.sumsqr(lower - TARGET) + 0.05 * casadi.sumsqr(casadi.diff(u)))
    problem.set_initial(x, 1.0)
    problem.set_initial(u, 0.5)
    quiet = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
    problem.solver("ipopt", {"expand": True, "error_on_fail": True, "ipopt.tol": 1e-4, **quiet})
    return problem.to_function("mpc", [now, state_offset, output_offset], [u])


def main() -> None:
    rng = np.random.default_rng(0)
    model = learn(rng)
    plan, (figure, ax) = controller(model), plt.subplots(figsize=(8, 2.8), layout="constrained")
    for offset in False, True:
        levels = [np.array([0.6, 0.6])]
        f = model.filter(x0=levels[0], offset=offset)
        for tick in range(STEPS):
            pump = float(plan(f.state, f.state_offset, f.output_offset)[0])
            f.step(pump, levels[-1] + rng.normal(0, NOISE, 2))
            levels.append(tanks(levels[-1], pump, leak=0.1 * (tick >= LEAK_AT)))
        upper, lower = np.transpose(levels)
        print(f"With offset={offset} the level ends at {lower[-1]:.3f}; the target is {TARGET}.")
        ax.plot(lower, label=f"offset={offset}")
    print(f"The upper level peaks at {upper.max():.3f}; the limit is {LIMIT}.")
    ax.axhline(TARGET, color="0.7", linestyle="--", zorder=0)
    ax.set(title=f"A leak opens at step {LEAK_AT}", xlabel="step", ylabel="lower level")
    ax.set_ylim(0.8, 1.05)
    ax.legend()
    figure.savefig("leak.png")


if __name__ == "__main__":
    main()
