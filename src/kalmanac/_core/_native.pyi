from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

TARGETS: dict[str, int]
PRECISIONS: dict[str, int]
BLAS_SIZE: int

def vector_path() -> str: ...
def vector_paths() -> tuple[str, ...]: ...

class Coefficients:
    def __init__(
        self, arrays: dict[str, NDArray[Any]], states: int, outputs: int, inputs: int, exact: bool, independent: bool
    ) -> None: ...

class Job:
    cancelled: bool
    def __init__(
        self,
        model: Coefficients,
        cells: NDArray[Any],
        starts: NDArray[Any] | None,
        inputs: NDArray[Any] | None,
        out: dict[str, NDArray[Any]],
        verb: str,
        target: str,
        precision: str,
        first: int,
        steps: int,
        lag: int,
        draws: int,
        describe_place: Callable[[int, int], str],
    ) -> None: ...
    def run(self, begin: int, end: int) -> None: ...
