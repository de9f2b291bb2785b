"""The regression examples of T. Beckers, "An Introduction to Gaussian Process Models" (2021).

The first three pictures use the data that the paper lists. It lists none for the fourth.
"""

import numpy as np
from matplotlib import pyplot as plt

import fastgp
from fastgp import bounds, kernels, plot

Z = np.linspace(0, 11, 221)[:, None]
X, y = np.array([[1], [3], [6], [10]]), np.array([0, -0.3, 0.3, -0.2])
kernel = kernels.SquaredExponential(variance=0.3679**2, lengthscale=2.7183)
gp = fastgp.GPRegressor(kernel, noise_variance=0.0498**2, mean="zero", optimize=None)

# The prior, and the posteriors after three and after all four points.
figure, axes = plt.subplots(1, 3, sharey=True, figsize=(10, 3), layout="constrained")
for ax, n in zip(axes, (0, 3, 4), strict=True):
    plot.posterior(gp.fit(X[:n], y[:n]) if n else gp, Z, ax, n_samples=5)
    ax.set_title(f"{n} points" if n else "prior")
figure.savefig("paper_posterior.png")
mean, variance = gp.predictor().mean_var([5])
print(f"At z = 5: mean {mean:.8f}, variance {variance:.8f}")

# The model error. The paper draws its last band at 3 standard deviations; this is the theorem's.
# It gives no norm for the unknown function, so 3 is an assumption.
gp.fit(X[:3], y[:3])
bands = {
    "robust": bounds.robust(gp, Z),
    "scenario": bounds.scenario(gp, Z),
    "self-normalised": bounds.self_normalized(gp, Z, rkhs_norm=3),
    "information": bounds.information_theoretic(gp, Z, rkhs_norm=3, domain=(0, 11)),
}
plot.bounds(gp, Z, bands)[0].figure.savefig("paper_bounds.png")

# One data set under three kernels, each tuned by the likelihood.
X, y = [[1], [3], [5], [7], [9]], [0, 1, 2, 3, 6]
figure, axes = plt.subplots(1, 3, sharey=True, figsize=(10, 3), layout="constrained")
for ax, kernel in zip(
    axes, (kernels.SquaredExponential(), kernels.Linear(), kernels.Polynomial(2)), strict=True
):
    gp = fastgp.GPRegressor(kernel, mean="zero").fit(X, y)
    plot.posterior(gp, Z, ax, n_samples=0).set_title(type(kernel).__name__)
    print(f"{gp.kernel_}: log likelihood {gp.log_marginal_likelihood():.2f}")
figure.savefig("paper_kernels.png")

# One kernel takes many shapes. These six are made up.
x, rng = np.linspace(0, 10, 40), np.random.default_rng(0)
shapes = [x / 10, (x / 5 - 1) ** 2, np.sin(2 * x), np.tanh(2 * x - 10), np.sinc(x - 5), abs(x - 4)]
figure, axes = plt.subplots(2, 3, sharex=True, figsize=(10, 4.5), layout="constrained")
for ax, shape in zip(axes.flat, shapes, strict=True):
    y = (shape - shape.min()) / np.ptp(shape) + 0.02 * rng.standard_normal(len(x))
    gp = fastgp.GPRegressor(kernels.SquaredExponential()).fit(x[:, None], y)
    plot.posterior(gp, np.linspace(0, 10, 200), ax, n_samples=0).get_legend().remove()
figure.savefig("paper_shapes.png")
