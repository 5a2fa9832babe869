from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike, NDArray

TARGETS: dict[str, int]
PRECISIONS: dict[str, int]
ACTIONS: dict[str, int]
READINGS: dict[str, int]
ARGUMENT_NAMES: tuple[str, ...]
BLAS_SIZE: int

def state_size(states: int) -> int: ...
def vector_path() -> str: ...
def vector_paths() -> tuple[str, ...]: ...

class Coefficients:
    def __init__(
        self, arrays: dict[str, NDArray[Any]], states: int, outputs: int, inputs: int, exact: bool, independent: bool
    ) -> None: ...

def capsule_addresses(capsule: object) -> tuple[int, int]: ...

class Function:
    def __init__(
        self,
        function: Any,
        explain: Callable[..., BaseException],
        states: int,
        inputs: int,
        rows: int,
        cols: int,
        takes_inputs: bool,
        vectorized: bool,
        address: int = 0,
        data: int | None = None,
    ) -> None: ...

class Functions:
    def __init__(
        self,
        sides: list[tuple[Any, Any, Any]] = ...,
        reach: float = 0,
        excess: float = 0,
        law: str | None = None,
        shapes: NDArray[Any] | None = None,
    ) -> None: ...

LAWS: dict[str, int]
MOVING: int
AT_MODE: int
STUCK: int
NO_MODE: int

class PseudoCells:
    signal: NDArray[Any]
    cells: NDArray[Any]
    vars: NDArray[Any]
    covs: NDArray[Any]
    progress: NDArray[Any]
    def __init__(
        self,
        law: str,
        y: NDArray[Any],
        starts: NDArray[Any],
        sizes: NDArray[Any],
        shapes: NDArray[Any],
        signal: NDArray[Any],
    ) -> None: ...
    def step(self, smoothed: NDArray[Any], tolerance: float) -> None: ...
    def corrections(self) -> NDArray[Any]: ...
    def log_ratios(self, signals: NDArray[Any]) -> NDArray[Any]: ...

class Job:
    _cancelled: bool
    tallies: list[Any] | None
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
        wanted: NDArray[Any] | None = None,
        smoother: str | None = None,
        horizon: int = 0,
        origins: NDArray[Any] | None = None,
        functions: Functions | None = None,
    ) -> None: ...
    def share_time(self, sharer: Callable[[Any, int], None]) -> None: ...
    def pack(
        self, ahead: int, order: NDArray[Any] | None, flow: FlowCore | None, lengths: NDArray[Any] | None
    ) -> None: ...
    def run(self, begin: int, end: int) -> None: ...

class Driven:
    _gate: NDArray[Any] | None
    def _set_gate(self, limits: NDArray[Any]) -> None: ...

class StreamCore(Driven):
    _time: Any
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
        process_var: ArrayLike | None = None,
        obs_var: ArrayLike | None = None,
    ) -> None: ...
    def predict(
        self,
        u: Any = None,
        *,
        time: Any = None,
        transition: ArrayLike | None = None,
        process_cov: ArrayLike | None = None,
        state_offset: ArrayLike | None = None,
        process_var: ArrayLike | None = None,
    ) -> None: ...
    def correct(
        self,
        row: Any,
        u: Any = None,
        *,
        observation: ArrayLike | None = None,
        obs_cov: ArrayLike | None = None,
        cross_cov: ArrayLike | None = None,
        obs_offset: ArrayLike | None = None,
        state_input: ArrayLike | None = None,
        obs_input: ArrayLike | None = None,
        obs_var: ArrayLike | None = None,
    ) -> None: ...
    @property
    def steps(self) -> int: ...
    @property
    def _is_ready(self) -> bool: ...
    def _open(
        self,
        model: Coefficients,
        series: int,
        many: bool,
        lag: int,
        precision: str,
        recover: int,
        direct: bool,
        functions: Functions | None,
    ) -> None: ...
    @property
    def _recursion(self) -> Recursion: ...
    def _attach(self, recursion: Recursion) -> None: ...
    def _set_flow(self, flow: FlowCore) -> None: ...
    def _set(self, mean: Any, cov: Any, time: Any) -> bool: ...
    def _extend(
        self,
        action: str,
        cells: NDArray[Any] | None,
        inputs: NDArray[Any] | None,
        own: Coefficients | None,
        out: dict[str, NDArray[Any]],
        mean: NDArray[Any] | None = None,
        cov: NDArray[Any] | None = None,
    ) -> None: ...
    def _distances(self, rows: NDArray[Any], inputs: NDArray[Any] | None, own: Coefficients | None) -> NDArray[Any]: ...
    def _read(self, name: str) -> NDArray[Any] | None: ...
    def _lagged(self) -> tuple[NDArray[Any], NDArray[Any]] | None: ...
    def _state(self) -> NDArray[Any]: ...
    def _save(self) -> NDArray[Any]: ...
    def _restore(self, saved: NDArray[Any], is_ready: bool) -> None: ...

class Keys:
    @property
    def given(self) -> Any: ...
    def __init__(self, given: NDArray[Any] | list[str] | None, are_places: bool = False) -> None: ...

class BankCore(Driven):
    def __len__(self) -> int: ...
    def _open(
        self,
        model: Coefficients,
        continuous: bool,
        drift_rate: float,
        drops_late: bool,
        recover: int,
        precision: str,
        functions: Functions | None,
    ) -> None: ...
    def _take(
        self,
        action: str,
        keys: Keys,
        times: NDArray[Any] | None,
        tick: float,
        arguments: dict[str, Any],
        spread: Any = False,
    ) -> Any: ...
    def _distances(self, keys: Keys, arguments: dict[str, Any]) -> NDArray[Any]: ...
    def _read(self, keys: Keys, name: str) -> NDArray[Any]: ...
    def _texts(self, keys: Keys) -> NDArray[Any]: ...
    def _remove(self, keys: Keys) -> None: ...
    def _find_stale(self, before: NDArray[Any], tick: float) -> NDArray[Any]: ...
    def _save(self) -> NDArray[Any]: ...
    def _restore(self, saved: NDArray[Any]) -> None: ...

def compiled_functions() -> dict[str, int]: ...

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
        hidden: int = 0,
        running: bool = False,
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
def arma_stationary_covs(ar: NDArray[Any], shock: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]: ...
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
def fill_flows(drifts: Any, intensities: Any, rates: Any, lengths: Any, transitions: Any, covs: Any) -> None: ...

class FlowCore:
    def _open(self, drift: NDArray[Any], intensity: NDArray[Any], rate: float) -> None: ...
    def _fill(self, lengths: NDArray[Any], transitions: NDArray[Any], covs: NDArray[Any]) -> int: ...

def split_season(y: NDArray[Any], period: int) -> NDArray[Any]: ...

class ArimaJob:
    _cancelled: bool
    points: NDArray[Any]
    notes: NDArray[Any]
    estimates: NDArray[Any]
    def __init__(
        self,
        orders: tuple[int, ...],
        period: int,
        fixed: NDArray[Any],
        size: int,
        differences: NDArray[Any],
        has_constant: bool,
        weights: NDArray[Any] | None,
        weight_rows: NDArray[Any] | None,
        flats: int,
        cells: NDArray[Any],
        starts: NDArray[Any],
        start: NDArray[Any] | None,
        tolerance: float,
        most_steps: int,
        is_hasty: bool,
    ) -> None: ...
    def turn_to_errors(self) -> tuple[NDArray[Any], NDArray[Any]]: ...
    def run(self, begin: int, end: int) -> None: ...

def is_plain(array: NDArray[Any]) -> bool: ...
def least_of_diagonal(array: NDArray[Any]) -> float: ...
