"""Model predictive control of two tanks, on a learned model, with CasADi and IPOPT.

The pump fills the upper tank, which drains into the lower one. The controller brings the lower
level to a target. It keeps the upper one below a limit, by a margin of two of the GP's standard
deviations for one step.
"""

import casadi
import numpy as np

import fastgp

HORIZON, TARGET, LIMIT = 12, 1.0, 1.25


def tanks(levels: np.ndarray, pump: float) -> np.ndarray:
    """The real plant: the levels one sample later."""
    for _ in range(10):
        upper, lower = 0.025 * np.sqrt(np.maximum(levels, 0))
        levels = levels + np.array([0.05 * pump - upper, upper - lower])
    return levels


def learn() -> fastgp.GPSSM:
    rng = np.random.default_rng(0)
    pump, levels = rng.uniform(0.05, 1, 25).repeat(6), [np.array([0.3, 0.3])]
    for flow in pump[:-1]:
        levels.append(tanks(levels[-1], flow))
    measured = np.array(levels) + 0.002 * rng.standard_normal((len(pump), 2))
    # Few centres keep the optimiser's expressions small.
    kernel = fastgp.kernels.SquaredExponential(ard=True)
    gp = fastgp.SparseGPRegressor(15, kernel, mean="linear")
    gp.fit(np.column_stack([measured, pump])[:-1], measured[1:])
    return fastgp.GPSSM.from_regressor(gp)


def controller(model: fastgp.GPSSM) -> casadi.Function:
    """A function from the levels to the pump's best settings over the horizon."""
    mean, variance = fastgp.export.to_casadi(model)
    problem = casadi.Opti()
    now, x, u = problem.parameter(2), problem.variable(2, HORIZON), problem.variable(1, HORIZON)
    z = casadi.vertcat(casadi.horzcat(now, x[:, :-1]), u)  # a column [x; u] for each step
    problem.subject_to(x == mean(z))
    problem.subject_to(x[0, :] + 2 * casadi.sqrt(variance(z)[0, :] + 1e-10) <= LIMIT)
    problem.subject_to(problem.bounded(0, u, 1))
    problem.minimize(casadi.sumsqr(x[1, :] - TARGET) + 0.05 * casadi.sumsqr(casadi.diff(u)))
    problem.set_initial(x, 0.7)
    problem.set_initial(u, 0.5)
    quiet = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
    problem.solver("ipopt", {"error_on_fail": True, "ipopt.tol": 1e-5, **quiet})
    return problem.to_function("mpc", [now], [u])


def main() -> None:
    plan, levels = controller(learn()), [np.array([0.3, 0.3])]
    for _ in range(30):
        levels.append(tanks(levels[-1], float(plan(levels[-1])[0])))
    highest, last = np.max(levels, axis=0)[0], levels[-1][1]
    print(f"The lower level ends at {last:.3f}; the target is {TARGET}.")
    print(f"The upper level peaks at {highest:.3f}; the limit is {LIMIT}.")
    if abs(last - TARGET) > 0.02 or highest > LIMIT + 0.01:
        raise SystemExit("The controller should reach the target within the limit.")


if __name__ == "__main__":
    main()
