from typing import Any

from fastgp._util.typing import Array

class Ticker:
    _host: Any
    _inputs: Array
    _row: int
    _has_inputs: bool
    _is_current: bool
