"""The tuning examples of T. Beckers, "An Introduction to Gaussian Process Models" (2021).

The paper does not list its eight points. These are made up to show the same effects, so the
optima lie elsewhere than in the paper.
"""

import numpy as np
from matplotlib import pyplot as plt

import fastgp
from fastgp import plot
from fastgp.kernels import SquaredExponential

X = np.array([[0.8], [1.5], [2.6], [3.7], [5.3], [6.1], [8.2], [9.6]])
y = np.array([0.5, 0.7, 1.9, 2.3, 1.4, 1.1, 2.7, 2.5])
Z = np.linspace(0, 11, 221)

# Too short a lengthscale falls back to the prior between the points; too long a one misses them.
figure, (curves, contours) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
gp = fastgp.GPRegressor(SquaredExponential(), noise_variance=0.21**2, mean="zero").fit(X, y)
for lengthscale in (0.67, gp.kernel_.lengthscale, 7.39):
    kernel = SquaredExponential(gp.kernel_.variance, lengthscale)
    other = fastgp.GPRegressor(kernel, 0.21**2, mean="zero", optimize=None).fit(X, y)
    curves.plot(Z, other.predict(Z), label=f"lengthscale {lengthscale:.2f}")
curves.plot(X, y, "k+", markersize=8)
curves.set(xlabel="z", ylabel="y")
curves.legend(fontsize="small")
grid = {"variance": np.geomspace(0.3, 50, 30), "lengthscale": np.geomspace(0.3, 5, 30)}
plot.landscape(gp, grid, contours)
figure.savefig("paper_lengthscales.png")

# With the noise learned too, the data have two readings: a wave, or a slow trend with much noise.
kernel = SquaredExponential(variance=2.13**2, fixed="variance")
gp = fastgp.GPRegressor(kernel, mean="zero", restarts=10).fit(X, y)
figure, (curves, contours) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
for optimum in gp.tuning_.optima[:2]:
    reading = fastgp.GPRegressor(optimum.kernel, optimum.noise_variance, "zero", None).fit(X, y)
    text = f"lengthscale {optimum.kernel.lengthscale:.3g}, noise {optimum.noise_variance:.2g}"
    curves.plot(Z, reading.predict(Z), label=text)
    print(f"Optimum at {text}: log likelihood {optimum.value:.2f}")
curves.plot(X, y, "k+", markersize=8)
curves.set(xlabel="z", ylabel="y")
curves.legend(fontsize="small")
grid = {"noise_variance": np.geomspace(1e-4, 10, 40), "lengthscale": np.geomspace(0.5, 100, 40)}
plot.landscape(gp, grid, contours)
figure.savefig("paper_two_optima.png")
