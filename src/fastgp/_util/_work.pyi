from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

class Work(Generic[_Result]):
    def __init__(self, task: Callable[[_Item], _Result], items: Sequence[_Item]) -> None: ...
    def lead(self, call_for_help: Callable[[Callable[[], None]], None]) -> list[_Result]: ...
    def help(self) -> None: ...
