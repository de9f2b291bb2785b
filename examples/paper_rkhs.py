"""The RKHS examples of T. Beckers, "An Introduction to Gaussian Process Models" (2021).

The first function is the paper's worked example. The other three are made up, with squared norms
in the ratios of the paper's picture: the same, a quarter, and twice as large.
"""

import numpy as np
from matplotlib import pyplot as plt

from fastgp import kernels, rkhs

kernel = kernels.Polynomial(degree=2, variance=1, offset=0)
centers = [[1, 1], [1, 2], [2, 1]]
f = rkhs.Function(kernel, centers, [1, -2, 3])
coefficients = f.weights @ rkhs.features(kernel, centers)  # of z1^2, sqrt(2) z1 z2 and z2^2
print(f"Squared norm: {f.norm() ** 2:.1f} by the kernel, {sum(coefficients**2):.1f} by features")

bowl = rkhs.Function(kernel, [[1, 0], [0, 1]], [-1, -1])
bowl *= f.norm() / bowl.norm()

z1, z2 = np.meshgrid(*2 * [np.linspace(-1, 1, 21)])
figure, axes = plt.subplots(1, 4, figsize=(11, 3), subplot_kw={"projection": "3d"})
for ax, g in zip(axes, (f, bowl, 0.5 * bowl, np.sqrt(2) * bowl), strict=True):
    heights = g(np.c_[z1.ravel(), z2.ravel()]).reshape(z1.shape)
    ax.plot_surface(z1, z2, heights, cmap="viridis", vmin=-25, vmax=13)
    ax.set(title=f"squared norm {g.norm() ** 2:.4g}", xlabel="$z_1$", ylabel="$z_2$")
    ax.set(zlim=(-25, 13), xticks=[-1, 0, 1], yticks=[-1, 0, 1])
figure.subplots_adjust(left=0.01, right=0.96, bottom=0.1)
figure.savefig("paper_rkhs.png")
