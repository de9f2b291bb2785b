"""Forecast ten years of the Mauna Loa CO2 record with a composite kernel.

The monthly means are from NOAA GML and C. D. Keeling (Scripps). The script reads them from
mauna_loa_co2.csv, with the columns decimal_date and co2_ppm, in the folder FASTGP_DATA.
"""

import os
import sys
from pathlib import Path

import numpy as np
from matplotlib import pyplot as plt

import fastgp
from fastgp.kernels import Periodic, RationalQuadratic, SquaredExponential

path = Path(os.environ.get("FASTGP_DATA", "../shared/data"), "mauna_loa_co2.csv")
if not path.exists():
    sys.exit(f"This example needs {path}. Set FASTGP_DATA to the folder that holds it.")
table = np.genfromtxt(path, delimiter=",", names=True)
years, co2 = table["decimal_date"][:, None], table["co2_ppm"]
past, future = slice(-120), slice(-120, None)

# The four parts follow Rasmussen and Williams. Starting values are in years and ppm^2.
trend = SquaredExponential(variance=50**2, lengthscale=50)
seasons = SquaredExponential(variance=4, lengthscale=100) * Periodic(
    period=1, variance=1, lengthscale=1, fixed=("period", "variance")
)
irregular = RationalQuadratic(alpha=1, variance=0.25, lengthscale=1)
weather = SquaredExponential(variance=0.04, lengthscale=0.1)

# The data do not settle alpha: it slides along a flat ridge to its limit, and the fit warns of it.
gp = fastgp.GPRegressor(trend + seasons + irregular + weather).fit(years[past], co2[past])

mean, std = gp.predict(years[future], return_std=True, include_noise=True)
error = mean - co2[future]
print(gp.kernel_)
print(f"Forecast RMSE {np.sqrt(np.mean(error**2)):.2f} ppm")
print(f"Months in the 95% band: {np.mean(abs(error) < 1.96 * std):.0%}")

figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
for ax in axes:
    fastgp.plot.posterior(gp, years, ax, n_samples=0, include_noise=True)
    ax.plot(years[future], co2[future], ".", color="C3", markersize=2, label="held out")
    ax.set(xlabel="year", ylabel="CO$_2$, ppm")
    ax.legend(fontsize="small")
axes[1].set(xlim=(years[-180, 0], years[-1, 0]), ylim=(co2[-180:].min() - 3, co2.max() + 5))
figure.savefig("mauna_loa.png")
