from fastgp._gp.posterior import Posterior
from fastgp._util.typing import Array

class Layout:
    _posterior: Posterior
    def __init__(self, posterior: Posterior) -> None: ...
    def _affine_part(self) -> tuple[Array, Array]: ...
