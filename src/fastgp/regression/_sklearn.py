"""What scikit-learn asks of a regressor beside its verbs: tags, and the routing of metadata."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any, Self

from fastgp._gp.estimator import Estimator

if TYPE_CHECKING:
    from sklearn.utils.metadata_routing import MetadataRequest

_METADATA = {
    "fit": ("sample_weight", "executor"),
    "predict": ("return_std", "return_cov", "include_noise", "executor"),
    "score": ("sample_weight",),
}


class SklearnRegressor(Estimator):
    """Speaks scikit-learn's protocols, and imports it only when it asks."""

    _metadata_request: MetadataRequest  # set by a request; `clone` copies it by this name

    def get_metadata_routing(self) -> MetadataRequest:
        """Which keywords scikit-learn's pipelines and searches are to pass on to this model.

        Returns
        -------
        sklearn.utils.metadata_routing.MetadataRequest

        Examples
        --------
        >>> import fastgp
        >>> fastgp.GPRegressor().get_metadata_routing().score.requests
        {'sample_weight': None}
        """
        from sklearn.utils.metadata_routing import MetadataRequest

        if hasattr(self, "_metadata_request"):
            return copy.deepcopy(self._metadata_request)
        routing = MetadataRequest(owner=type(self).__name__)
        for method, names in _METADATA.items():
            for name in names:
                getattr(routing, method).add_request(param=name, alias=None)
        return routing

    def set_fit_request(self, **requests: bool | str | None) -> Self:
        """Ask scikit-learn, where it routes metadata, to pass keywords on to `fit`.

        Parameters
        ----------
        **requests : bool, str or None
            For ``sample_weight`` or ``executor``: True to receive it, False not to, the name
            under which it is passed, or None to make passing it an error.

        Returns
        -------
        self

        Examples
        --------
        >>> import fastgp
        >>> gp = fastgp.GPRegressor().set_fit_request(sample_weight=True)
        >>> gp.get_metadata_routing().fit.requests["sample_weight"]
        True
        """
        return self._request("fit", requests)

    def set_predict_request(self, **requests: bool | str | None) -> Self:
        """Ask scikit-learn, where it routes metadata, to pass keywords on to `predict`.

        Parameters
        ----------
        **requests : bool, str or None
            As in `set_fit_request`, for the keywords of `predict`.

        Returns
        -------
        self

        Examples
        --------
        >>> import fastgp
        >>> gp = fastgp.GPRegressor().set_predict_request(return_std=True)
        >>> gp.get_metadata_routing().predict.requests["return_std"]
        True
        """
        return self._request("predict", requests)

    def set_score_request(self, **requests: bool | str | None) -> Self:
        """Ask scikit-learn, where it routes metadata, to pass weights on to `score`.

        Parameters
        ----------
        **requests : bool, str or None
            As in `set_fit_request`, for ``sample_weight``.

        Returns
        -------
        self

        Examples
        --------
        >>> import fastgp
        >>> gp = fastgp.GPRegressor().set_score_request(sample_weight="importance")
        >>> gp.get_metadata_routing().score.requests
        {'sample_weight': 'importance'}
        """
        return self._request("score", requests)

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import RegressorTags, Tags, TargetTags

        targets = TargetTags(required=True, multi_output=True)
        return Tags("regressor", targets, regressor_tags=RegressorTags())

    def _request(self, method: str, requests: dict[str, bool | str | None]) -> Self:
        from sklearn.utils.metadata_routing import UNCHANGED

        routing = self.get_metadata_routing()
        for name, alias in requests.items():
            if name not in _METADATA[method]:
                raise TypeError(f"{method} takes no {name!r}. It takes {list(_METADATA[method])}.")
            if alias != UNCHANGED:
                getattr(routing, method).add_request(param=name, alias=alias)
        self._metadata_request = routing
        return self
