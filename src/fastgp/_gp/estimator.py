"""Models keep their constructor's arguments as they were given, as scikit-learn expects."""

import inspect
import reprlib
from typing import Any, Self

from fastgp.kernels import Kernel
from fastgp.kernels._leaf import Leaf


class Estimator:
    """Gives a model ``get_params``, ``set_params`` and a readable ``repr``."""

    def get_params(self, deep: bool = True) -> dict[str, object]:
        """The constructor's arguments.

        Parameters
        ----------
        deep : bool
            Whether to add those of a single kernel, as ``kernel__nu``.

        Returns
        -------
        dict of str to object

        Examples
        --------
        >>> import fastgp
        >>> fastgp.GPRegressor(fastgp.kernels.Matern(1.5)).get_params()["kernel__nu"]
        1.5
        """
        params = {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}
        if deep and isinstance(kernel := params.get("kernel"), Leaf):
            params |= {f"kernel__{name}": value for name, value in kernel._arguments().items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Change arguments. They take effect at the next fit.

        Parameters
        ----------
        **params
            By the names of `get_params`.

        Returns
        -------
        self

        Examples
        --------
        >>> import fastgp
        >>> fastgp.GPRegressor(fastgp.kernels.Matern()).set_params(kernel__nu=0.5, restarts=3)
        GPRegressor(kernel=Matern(nu=0.5), restarts=3)
        """
        changes = {name: value for name, value in params.items() if "__" not in name}
        kernel = changes.get("kernel", getattr(self, "kernel", None))
        inner = kernel._arguments() if isinstance(kernel, Leaf) else {}
        known = [*self.get_params(deep=False), *(f"kernel__{name}" for name in inner)]
        for name in params:
            if name not in known:
                raise ValueError(
                    f"{type(self).__name__} has no parameter {name!r}. It has {known}."
                )
        if isinstance(kernel, Leaf) and len(changes) < len(params):
            changes["kernel"] = kernel._replace(
                **{name: params.get(f"kernel__{name}", value) for name, value in inner.items()}
            )
        vars(self).update(changes)
        return self

    def __repr__(self) -> str:
        shown = [
            f"{name}={_text(getattr(self, name))}"
            for name, parameter in inspect.signature(type(self)).parameters.items()
            if repr(getattr(self, name)) != repr(parameter.default)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


def _text(value: Any) -> str:
    parts = value if isinstance(value, list | tuple) else [value]
    is_short = callable(value) or all(isinstance(part, Kernel) for part in parts)
    return repr(value) if is_short else reprlib.repr(value)
