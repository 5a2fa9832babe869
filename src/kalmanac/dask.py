"""`loglike`, `filter`, `smooth` and `em` for Dask arrays that are chunked over series, over time, or both.

Each chunk of time becomes a `Segment`. Joining those tells each chunk what came before it and what comes after, and
then all chunks run at once. The results are exact and lazy, and every task is pure, so a lost one is simply run again.

They also take a `Panel` of a Dask DataFrame, which is shuffled so that each partition has whole series.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ._arrays import Array, check_choice
from ._core._native import PRECISIONS, TARGETS
from ._data.data import Data, check_width
from ._data.panel import Panel, as_names
from ._kinds.continuous.model import ContinuousModel
from ._learning.em.entries import read_free_entries, value_of, with_values
from ._learning.em.iteration import EVERY_MATRIX, as_fit, iterate
from ._learning.em.reestimate import pooled
from ._learning.result import Fit
from ._learning.score import run_sums
from ._model.anchor import with_anchored_prior
from ._model.model import Model
from ._streams.segment import Segment, segment
from ._verbs import forward, smoothing
from ._verbs.estimate import Estimate
from ._verbs.options import COV_CHOICES, Covariances, Precision, Target
from ._verbs.origin import Origin
from ._verbs.problem import Problem
from ._verbs.solve import solve

try:
    import dask
    import dask.array as da

    from ._partitions import Partitions, frame_of, part_of
except ImportError as error:
    raise ImportError("kalmanac.dask needs Dask: pip install 'dask[array]'") from error

__all__ = ["LazyEstimate", "em", "filter", "loglike", "smooth"]


class LazyEstimate(Estimate):
    """An `Estimate` whose arrays are Dask arrays. `compute` makes it an ordinary one."""

    def compute(self, **options: Any) -> Estimate:
        """Compute all of its arrays in one pass over the data.

        Parameters
        ----------
        **options
            Those of ``dask.compute``.

        Returns
        -------
        Estimate
        """
        mean, cov, var, total = dask.compute(self.mean, self.cov, self._var, self.loglike, **options)
        origin = self._origin
        gaps = np.broadcast_to(np.nan, origin.data.cells.shape)  # the data may be far larger than the result
        origin = Origin(origin.model, Data(gaps, origin.data.count), origin.target, 0)
        return Estimate(mean, cov, var, total if np.ndim(total) else float(total), origin)

    def to_frame(self) -> Any:
        """Compute it, and put it in a pandas DataFrame."""
        return self.compute().to_frame()

    def plot(self, *names: Any, **options: Any) -> Any:
        """Compute it, and draw it."""
        return self.compute().plot(*names, **options)


class LazyTable(LazyEstimate):
    """That of a Panel. Its arrays are one chunk in the table's order, and its frame stays in partitions."""

    def __init__(
        self, verb: Callable[..., Any], model: Any, panel: Panel, of: Target, cov: Covariances, precision: Precision
    ) -> None:
        self._parts = parts = _partitions(model, panel)
        self._results = parts.map(_of_partition, verb, model, {"of": of, "cov": cov, "precision": precision})
        size = model.n_states if of in ("state", "process_noise") else model.n_outputs

        def gathered(name: str, *own: int) -> Any:
            gather = parts.of_series if name == "loglike" else parts.of_rows
            return da.from_delayed(
                gather([dask.delayed(part_of)(one, name) for one in self._results]), (np.nan, *own), float
            )

        spread = (
            gathered("cov", size, size) if cov == "full" else None,
            gathered("_var", size) if cov == "diag" else None,
        )
        origin = Origin(
            getattr(model, "_resting", model), Data(np.empty((1, 0, model.n_outputs)), outputs=panel._outputs), of, 0
        )
        super().__init__(gathered("mean", size), *spread, gathered("loglike"), origin)

    def compute(self, **options: Any) -> Estimate:
        """As for any `LazyEstimate`."""
        *arrays, panel = dask.compute(self.mean, self.cov, self._var, self.loglike, self._parts.labels(), **options)
        mean, cov, var, total = arrays
        return Estimate(mean, cov, var, total, replace(self._origin, data=panel._as_data(on_grid=False)))

    def to_frame(self) -> Any:
        """Build a Dask DataFrame like `Estimate.to_frame`, with the table's index. No series is split."""
        import dask.dataframe as dd

        options, names = (
            self._parts.options,
            [*self.names, *(f"{name}_std" for name in self.names if self.cov is not None or self._var is not None)],
        )
        empty = self._parts.empty[[*options["by"], *as_names(options["time"])]]
        empty = empty.reindex(columns=[*empty.columns, *names])
        return dd.from_delayed([dask.delayed(frame_of)(one, empty) for one in self._results], empty, verify_meta=False)


def _partitions(model: Any, panel: Panel) -> Partitions:
    linear = model._resting if isinstance(model, ContinuousModel) else model
    if not isinstance(linear, Model):
        raise TypeError(f"kalmanac.dask takes a Model or a ContinuousModel, not a {type(model).__name__}")
    if panel._dask is None:
        raise TypeError("kalmanac.dask takes a Panel of a Dask DataFrame; for a table in memory use the plain verbs")
    if linear._layout.lengths or linear._layout.series not in (None, 1) or linear._layout.is_complex:
        raise ValueError("for a Dask DataFrame the model must be real, and the same for all series and rows")
    return Partitions(panel, on_grid=linear is model)


def _of_partition(panel: Panel, verb: Callable[..., Any], model: Any, options: dict[str, Any]) -> Any:
    return verb(model, panel, threads=1, **options)


def _sums_of_partition(panel: Panel, model: Model, precision: Precision) -> dict[str, Array]:
    out = run_sums(Problem(with_anchored_prior(model), panel, None), "moments", precision, 1)
    sums, centre = pooled(out["sums"], out["centre"])
    return out | {"sums": sums[None], "centre": centre[None]}


def _count_seen(panel: Panel) -> int:
    return int((~np.isnan(panel._values)).sum())


def _no_inputs(u: Any) -> None:
    if u is not None:
        raise ValueError("a Panel's inputs are its own columns: name them with Panel(..., inputs=)")


@dataclass
class _Chunk:
    model: Model
    data: Data
    u: Any


def _make_chunk(
    model: Model, cells: Array, u: Array | None, many: bool, offsets: tuple[int, int], is_complex: bool
) -> _Chunk:
    cells = np.asarray(np.ma.filled(cells.astype(complex if is_complex else float, copy=False), np.nan))
    return _Chunk(model, Data(cells, len(cells) if many else None, offsets=offsets), u if u is None or many else u[0])


def _summarise(chunk: _Chunk, precision: Precision) -> Segment:
    return segment(chunk.model, chunk.data, u=chunk.u, precision=precision, threads=1)


def _whole_loglike(chunk: _Chunk, precision: Precision) -> Array:
    return np.atleast_1d(forward.loglike(chunk.model, chunk.data, u=chunk.u, precision=precision, threads=1))


def _joined_loglike(whole: Segment) -> Array:
    return np.atleast_1d(whole.loglike)


def _join(left: Segment, right: Segment) -> Segment:
    return left @ right


def _ends(before: Segment | None, after: Segment | None) -> dict[str, Any]:
    start = {} if before is None else {"start": before._after(None)["state"]}
    return start | ({} if after is None else {"later": after._state})


def _sums(chunk: _Chunk, before: Segment | None, after: Segment | None, precision: Precision) -> dict[str, Array]:
    problem = Problem(with_anchored_prior(chunk.model), chunk.data, chunk.u)
    out = run_sums(problem, "moments", precision, 1, **_ends(before, after))
    sums, centre = pooled(out["sums"], out["centre"])
    if after is not None:  # its last step is not the series' last
        sums = np.stack([sums.sum(0), 0 * sums[1]])
    return {"sums": sums[None], "centre": centre[None], "prior": out["prior"][: 0 if before else None]}


def _estimate(
    chunk: _Chunk,
    before: Segment | None,
    after: Segment | None,
    verb: str,
    of: Target,
    cov: Covariances,
    precision: Precision,
) -> dict[str, Array]:
    problem = Problem(chunk.model, chunk.data, chunk.u)
    out = solve(problem, verb, of, cov, precision, 1, **_ends(before, after))
    return {name: np.asarray(part)[None] if problem.count is None else part for name, part in out.items()}


def _spans(sizes: tuple[int, ...]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def _as_series(name: str, value: Any, width: int, noun: str) -> Any:
    array = da.asarray(value)
    if np.isnan(array.shape).any():
        raise ValueError(f"{name} has chunks of unknown size: call {name}.compute_chunk_sizes() first")
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{name} must hold numbers, but its dtype is {array.dtype}")
    check_width(name, array, width, noun)
    return (array[None, :, None] if array.ndim == 1 else array[None] if array.ndim == 2 else array), array.ndim == 3


class _Plan:
    """The chunks, as a row in time for each group of series, and the segments that join them."""

    def __init__(self, model: Model, y: Any, u: Any, precision: Precision) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"kalmanac.dask takes a Model, not a {type(model).__name__}")
        check_choice("precision", precision, PRECISIONS)
        layout = model._layout
        y, many = _as_series("y", y, layout.outputs, "output")
        u, u_many = (u, False) if u is None or not layout.inputs else _as_series("u", u, layout.inputs, "input")
        # Problem checks the sizes, on stand-ins that take no memory.
        shapes = [
            Data(np.broadcast_to(0.0, a.shape), len(a) if m else None) if isinstance(a, da.Array) else a
            for a, m in ((y, many), (u, u_many))
        ]
        self.count = Problem.check_sizes(model, *shapes)
        self.is_complex = layout.is_complex or y.dtype.kind == "c" or (u is not None and u.dtype.kind == "c")
        y = da.broadcast_to(y, (self.count or len(y), *y.shape[1:])) if len(y) == 1 else y
        sizes = tuple(tuple(size for size in axis if size) or (0,) for axis in y.chunks[:2])
        self.y, self.precision = y.rechunk((*sizes, -1)), precision
        self.series, self.steps = map(_spans, sizes)
        blocks, whole = self.y.to_delayed(), dask.delayed(model, traverse=False)

        def chunk(i: int, j: int) -> Any:
            series, steps = self.series[i], self.steps[j]
            part = (
                whole
                if not layout.lengths and layout.series is None
                else dask.delayed(model._part(series, steps), traverse=False)
            )
            inputs = None if u is None else u[series if len(u) > 1 else slice(None), steps]
            offsets = (series.start, steps.start)
            return dask.delayed(_make_chunk)(
                part, blocks[i, j, 0], inputs, self.count is not None, offsets, self.is_complex
            )

        self.chunks = [[chunk(i, j) for j in range(len(self.steps))] for i in range(len(self.series))]
        self.segments = [[dask.delayed(_summarise)(chunk, precision) for chunk in row] for row in self.chunks]
        self.prefixes = [list(accumulate(row, dask.delayed(_join))) for row in self.segments]

    def map(self, task: Callable[..., Any], *arguments: Any, looks_ahead: bool) -> list[list[Any]]:
        """The task for each chunk, given the segments before it and, if it looks ahead, after it."""
        results = []
        for chunks, segments, prefixes in zip(self.chunks, self.segments, self.prefixes, strict=True):
            suffixes: list[Any] = [None] * len(chunks)
            if looks_ahead:
                suffixes[-2::-1] = accumulate(segments[:0:-1], lambda right, left: dask.delayed(_join)(left, right))
            neighbours = zip(chunks, [None, *prefixes[:-1]], suffixes, strict=True)
            results.append([dask.delayed(task)(*given, *arguments) for given in neighbours])
        return results

    def unbatched(self, array: Any) -> Any:
        return array[0] if self.count is None else array

    def loglike(self) -> Any:
        if len(self.steps) == 1:
            parts = [dask.delayed(_whole_loglike)(row[0], self.precision) for row in self.chunks]
        else:
            parts = [dask.delayed(_joined_loglike)(row[-1]) for row in self.prefixes]
        sized = zip(parts, self.y.chunks[0], strict=True)
        return self.unbatched(da.concatenate([da.from_delayed(part, (size,), float) for part, size in sized]))


def _lazy_estimate(
    verb: str, model: Model, y: Any, u: Any, of: Target, cov: Covariances, precision: Precision
) -> LazyEstimate:
    check_choice("of", of, TARGETS)
    check_choice("cov", cov, COV_CHOICES)
    if isinstance(y, Panel):
        _no_inputs(u)
        return LazyTable(forward.filter if verb == "filter" else smoothing.smooth, model, y, of, cov, precision)
    plan = _Plan(model, y, u, precision)
    results = plan.map(_estimate, verb, of, cov, precision, looks_ahead=verb == "smooth")
    size = model.n_states if of in ("state", "process_noise") else model.n_outputs

    def assemble(name: str, own: tuple[int, ...]) -> Any:
        dtype = complex if plan.is_complex and name != "var" else float
        rows = [
            [
                da.from_delayed(part[name], (series, steps, *own), dtype)
                for part, steps in zip(row, plan.y.chunks[1], strict=True)
            ]
            for row, series in zip(results, plan.y.chunks[0], strict=True)
        ]
        return plan.unbatched(da.concatenate([da.concatenate(row, axis=1) for row in rows]))

    return LazyEstimate(
        assemble("mean", (size,)),
        assemble("cov", (size, size)) if cov == "full" else None,
        assemble("var", (size,)) if cov == "diag" else None,
        plan.loglike(),
        Origin(model, Data(plan.y, plan.count), of, 0),
    )


def loglike(model: Model, y: Any, *, u: Any = None, precision: Precision = "auto") -> Any:
    """Build the log-likelihood of chunked data.

    Parameters
    ----------
    model, precision
        As for `kalmanac.loglike`.
    y : Dask array, shape (T,), (T, p) or (N, T, p), or Panel
        A Panel may have a ContinuousModel too.
    u : Dask or NumPy array, shape (T,), (T, k) or (N, T, k), optional

    Returns
    -------
    Dask array, shape () or (N,)
    """
    if isinstance(y, Panel):
        _no_inputs(u)
        parts = _partitions(model, y)
        return da.from_delayed(
            parts.of_series(parts.map(_of_partition, forward.loglike, model, {"precision": precision})),
            (np.nan,),
            float,
        )
    return _Plan(model, y, u, precision).loglike()


def filter(
    model: Model,
    y: Any,
    *,
    u: Any = None,
    of: Target = "state",
    cov: Covariances = "full",
    precision: Precision = "auto",
) -> LazyEstimate:
    """Build the filtered estimates of chunked data.

    Parameters
    ----------
    model, y, u, precision
        As for `loglike`.
    of, cov
        As for `kalmanac.filter`.

    Returns
    -------
    LazyEstimate
        With means of shape (..., T, n), chunked as `y` is.
    """
    return _lazy_estimate("filter", model, y, u, of, cov, precision)


def smooth(
    model: Model,
    y: Any,
    *,
    u: Any = None,
    of: Target = "state",
    cov: Covariances = "full",
    precision: Precision = "auto",
) -> LazyEstimate:
    """Build the smoothed estimates of chunked data.

    Parameters
    ----------
    model, y, u, of, cov, precision
        As for `filter`.

    Returns
    -------
    LazyEstimate
        With means of shape (..., T, n), chunked as `y` is.
    """
    return _lazy_estimate("smooth", model, y, u, of, cov, precision)


def em(
    model: Model,
    y: Any,
    learn: str | Iterable[str] = EVERY_MATRIX,
    structure: Mapping[str, Any] | None = None,
    max_iter: int = 100,
    tol: float = 1e-8,
    *,
    u: Any = None,
    precision: Precision = "auto",
    progress: bool | Callable[[float], object] = False,
) -> Fit:
    """Run EM on chunked data. Each iteration is one computation, so persist `y` if it is costly to make.

    Parameters
    ----------
    model, learn, structure, max_iter, tol, precision, progress
        As for `kalmanac.em`.
    y, u
        As for `loglike`.

    Returns
    -------
    Fit
        It does not hold the data, so it has no standard errors, diagnostics or forecast of its own.
    """
    learned, model = read_free_entries(model, learn, structure)
    if isinstance(y, Panel):
        _no_inputs(u)
        parts = _partitions(model, y)
        cells = sum(count or 0 for count in dask.compute(*parts.map(_count_seen)))
    elif (first := _Plan(model, y, u, precision)).is_complex:
        raise ValueError("em learns real models")
    else:
        cells = int(da.count_nonzero(~da.isnan(first.y)).compute())

    def expect(current: Model) -> dict[str, Array]:
        whole = with_values(current, {name: value_of(current, name) for name in learned.masks})  # it will be pickled
        if isinstance(y, Panel):
            found = [own for own in dask.compute(*parts.map(_sums_of_partition, whole, precision)) if own]
            return {name: np.concatenate([part[name] for part in found]) for name in found[0]}
        plan = _Plan(whole, y, u, precision)
        rows, total = dask.compute(plan.map(_sums, precision, looks_ahead=True), plan.loglike())
        joined = {name: np.concatenate([part[name] for row in rows for part in row]) for name in rows[0][0]}
        return joined | {"loglike": np.asarray(total)}

    last, history, message = iterate(model, learned, expect, cells, max_iter, tol, progress)
    unknown = {name: np.where(mask, np.nan, 0) for name, mask in learned.masks.items()}
    nothing = Data(np.empty((1, 0, model.n_outputs)))
    return as_fit(last, history, message, learned, data=nothing, u=None, stderr=unknown, observations=cells)
