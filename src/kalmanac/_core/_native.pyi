from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike, NDArray

TARGETS: dict[str, int]
PRECISIONS: dict[str, int]
BLAS_SIZE: int

def state_size(states: int) -> int: ...
def vector_path() -> str: ...
def vector_paths() -> tuple[str, ...]: ...

class Coefficients:
    def __init__(
        self, arrays: dict[str, NDArray[Any]], states: int, outputs: int, inputs: int, exact: bool, independent: bool
    ) -> None: ...

class Job:
    _cancelled: bool
    doubts: list[tuple[int, int, int, int]]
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
        steps: int,
        series: int,
        describe_place: Callable[[int, int], str],
        first: int = 0,
        lag: int = 0,
        draws: int = 0,
        shared: bool = False,
        start: NDArray[Any] | None = None,
        later: NDArray[Any] | None = None,
        detail: str = "noise",
        per_step: bool = False,
    ) -> None: ...
    def pack(self, ahead: int, order: NDArray[Any] | None, flow: FlowCore | None, lengths: NDArray[Any] | None) -> None: ...
    def run(self, begin: int, end: int) -> None: ...

class StreamCore:
    _gate: NDArray[Any] | None
    def update(
        self,
        row: Any,
        u: Any = None,
        *,
        time: Any = None,  # for a ContinuousModel
        transition: ArrayLike | None = None,
        observation: ArrayLike | None = None,
        process_cov: ArrayLike | None = None,
        obs_cov: ArrayLike | None = None,
        cross_cov: ArrayLike | None = None,
        state_offset: ArrayLike | None = None,
        obs_offset: ArrayLike | None = None,
        state_input: ArrayLike | None = None,
        obs_input: ArrayLike | None = None,
    ) -> None: ...
    @property
    def steps(self) -> int: ...
    def _open(self, model: Coefficients, series: int, many: bool, lag: int, precision: str, direct: bool) -> None: ...
    @property
    def _recursion(self) -> Recursion: ...
    def _attach(self, recursion: Recursion) -> None: ...
    def _set_gate(self, limits: NDArray[Any]) -> None: ...
    def _extend(
        self, cells: NDArray[Any], inputs: NDArray[Any] | None, own: Coefficients | None, out: dict[str, NDArray[Any]]
    ) -> None: ...
    def _summarise(self, name: str) -> NDArray[Any] | None: ...
    def _state(self) -> NDArray[Any]: ...
    def _save(self) -> NDArray[Any]: ...
    def _restore(self, saved: NDArray[Any]) -> None: ...

class Recursion:
    @property
    def steps(self) -> int: ...
    @property
    def _report_size(self) -> int: ...
    def _open(
        self,
        method: str,
        models: list[Coefficients],
        table: NDArray[Any] | None = None,
        truths: int = 0,
        forgetting: float = 1,
        most_steps: int = ...,
        late: bool = False,
    ) -> None: ...
    def _solve(
        self,
        cells: NDArray[Any],
        inputs: NDArray[Any] | None,
        series: int,
        restarts: bool,
        verb: str,
        target: str,
        first: int,
        out: dict[str, NDArray[Any]],
        describe_place: Callable[[int, int], str] | None,
    ) -> None: ...
    def _take(self, cells: NDArray[Any], inputs: NDArray[Any] | None, reports: NDArray[Any] | None = None) -> None: ...
    def _run(
        self,
        cells: NDArray[Any],
        starts: NDArray[Any] | None,
        inputs: NDArray[Any] | None,
        begin: int,
        end: int,
        describe_place: Callable[[int, int], str],
        last: NDArray[Any] | None = None,
        reports: NDArray[Any] | None = None,
    ) -> None: ...
    def _report(self) -> NDArray[Any]: ...
    def _save(self) -> NDArray[Any]: ...
    def _restore(self, saved: NDArray[Any]) -> None: ...

LIFT: float

def chain_pass(
    name: str,
    forth: NDArray[Any],
    back: NDArray[Any],
    carried: NDArray[Any],
    steps: int,
    rows: NDArray[Any],
    each: NDArray[Any] | None = None,
) -> int: ...
def blend(
    shifts: NDArray[Any],
    log_weights: NDArray[Any],
    steps: int,
    white: NDArray[Any] | None = None,
    effects: NDArray[Any] | None = None,
    predicts: bool = False,
    weights: NDArray[Any] | None = None,
    reach: NDArray[Any] | None = None,
    mean: NDArray[Any] | None = None,
    cov: NDArray[Any] | None = None,
    var: NDArray[Any] | None = None,
) -> None: ...

class FlowCore:
    def _open(self, powers: NDArray[Any], spreads: NDArray[Any], rate: float, reach: float) -> None: ...
    def _fill(self, lengths: NDArray[Any], transitions: NDArray[Any], covs: NDArray[Any]) -> int: ...
