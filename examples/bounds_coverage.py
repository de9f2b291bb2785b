"""Width and coverage of the four bounds, for functions of known RKHS norm and 1,000 noise draws.

A draw counts as covered if the band holds the function at every point of the grid.
"""

import numpy as np

import fastgp
from fastgp import bounds, kernels, rkhs

NOISE_STD, DRAWS = 0.1, 1000
rng = np.random.default_rng(0)
kernel = kernels.SquaredExponential(variance=1, lengthscale=0.1)
X, Z = rng.uniform(size=(25, 1)), np.linspace(0, 1, 101)[:, None]
shape = rkhs.Function(kernel, rng.uniform(size=30), rng.standard_normal(30))
gp = fastgp.GPRegressor(kernel, NOISE_STD**2, mean="zero", optimize=None)


def all_bands(norm: float) -> dict[str, bounds.Band]:
    return {
        "robust": bounds.robust(gp, Z),
        "scenario": bounds.scenario(gp, Z),
        "self-normalised": bounds.self_normalized(gp, Z, norm),
        "information": bounds.information_theoretic(gp, Z, norm, domain=(0, 1)),
    }


# The mean is linear in y, and a band's width does not depend on y. So one fit serves all draws.
# The width of a scenario band is random; 100 seeds take turns.
smoother = gp.fit(X, np.eye(len(X))).predict(Z)
gp.fit(X, np.zeros(len(X)))
scenarios = [bounds.scenario(gp, Z, random_state=seed) for seed in range(100)]

print("| Norm | Bound | beta | Mean width | Points held | Draws covered |")
print("|---|---|---|---|---|---|")
for norm in (30, 3):
    f = shape * (norm / shape.norm())
    noisy = f(X)[:, None] + NOISE_STD * rng.standard_normal((len(X), DRAWS))
    errors = abs(smoother @ noisy - f(Z)[:, None])

    gp.fit(X, noisy[:, 0])
    for name, band in all_bands(norm).items():
        bands = scenarios if name == "scenario" else [band]
        reach = np.resize([b.upper - b.center for b in bands], (DRAWS, len(Z))).T
        held, width, beta = errors <= reach, 2 * reach.mean(), np.mean([b.beta for b in bands])
        shares = f"{held.mean():.1%} | {held.all(axis=0).mean():.1%}"
        print(f"| {norm} | {name} | {beta:.4g} | {width:.3g} | {shares} |")

axes = fastgp.plot.bounds(gp, Z, all_bands(norm))
for ax in axes:
    ax.plot(Z, f(Z), "--", color="C3", linewidth=1, zorder=5, label="true function")
axes[0].legend(fontsize="small")
axes[0].figure.savefig("bounds.png", dpi=80)
