"""Measures exported C on models of a nonlinear spring."""

import fastgp
from bench.hardening import spring

MODELS = {
    "GPNOE()": fastgp.GPNOE(),
    "GPSSM(n_states=4)": fastgp.GPSSM(n_states=4),
    "GPNOE(n_inducing=10)": fastgp.GPNOE(n_inducing=10),
}


def trained(name: str) -> fastgp.GPNOE | fastgp.GPSSM:
    return MODELS[name].set_params(progress=False).fit(*spring(1200, 0))
