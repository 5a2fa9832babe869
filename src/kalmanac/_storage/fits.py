"""Checking a fit that was read from a file. Each of its parts may be sound, and the whole not."""

from collections.abc import Hashable

import numpy as np

from .._arrays import Array
from .._data.data import Data
from .._data.grid import Grid
from .._data.table import Table
from .._learning.em.entries import PRIOR, value_of
from .._learning.em.iteration import Errors
from .._learning.likelihood.fitting import Fittable
from .._learning.parts import Part
from .._learning.result import Fit
from .._model.model import Model, linear_of
from .._model.shapes import AXES
from .._verbs.kinds import kind_of
from .._verbs.problem import Problem, inputs_of

# A file must not name any other module to import.
LIBRARIES = ("pandas", "polars", "pyarrow", "modin.pandas", "cudf")


def _check_data(name: str, data: Data) -> None:
    cells, count, starts = data.cells, data.count, data.starts
    fits = cells.ndim == 3 and type(count) in (int, type(None)) and cells.dtype.kind in "fc" and data.offsets == (0, 0)
    if starts is None:
        fits = fits and len(cells) == (1 if count is None else count)
    else:
        fits = fits and len(cells) == 1 and starts.dtype == np.int64 and starts.shape == ((count or 0) + 1,)
        fits = (
            fits and starts[0] == 0 and starts[-1] == cells.shape[1] and starts.min() >= 0 and data.lengths.min() >= 0
        )
    if not fits:
        raise ValueError(f"its {name} do not have the shape that its header gives")
    if (table := data.table) is not None:
        places, rows = np.arange(cells.shape[1]) if table.places is None else table.places, table.rows
        fits = (
            starts is not None
            and np.array_equal(table.starts, starts)
            and table.starts.dtype == places.dtype == np.int64
            and places.ndim == 1
        )
        fits = fits and 0 <= places.min(initial=0) <= places.max(initial=0) < max(1, cells.shape[1])
        sized = [(own, count) for own in (*table.key_columns, table.ends)] + [(table.times, rows), (table.inputs, rows)]
        if not (fits and _is_well_labelled(table)) or any(
            own is not None and np.shape(own)[:1] != (size,) for own, size in sized
        ):
            raise ValueError(f"the table of its {name} does not match their shape")
    indexes = data.indexes()
    sizes = [*zip(indexes, data.lengths, strict=True), (data.names, count), (data.outputs, cells.shape[2])]
    if any(labels is not None and (isinstance(labels, str) or len(labels) != size) for labels, size in sizes) or any(
        index is not None and not hasattr(index, "get_indexer") for index in indexes
    ):
        raise ValueError(f"the labels of its {name} do not match their shape")


def _is_well_labelled(table: Table) -> bool:
    arrays = (*table.key_columns, *(own for own in (table.times, table.ends) if own is not None))
    return (
        isinstance(table.by, tuple)
        and len(table.key_columns) == max(1, len(table.by))
        and all(isinstance(own, np.ndarray) and own.ndim == 1 for own in arrays)
        and isinstance(table.time, Hashable)
        and isinstance(table.zone, str | None)
        and isinstance(table.grid, Grid | None)
        and (table.grid is None or table.ends is not None)
        and isinstance(table.input_names, tuple | None)
        and table.library in LIBRARIES
    )


def check_fit(fit: Fit) -> None:
    _check_data("data", fit._data)
    models = fit.model if isinstance(fit.model, list) else [fit.model]
    if fit._inputs is not None:
        _check_data("inputs", fit._inputs)
    widths = fit._data.cells.shape[2], 0 if fit._inputs is None else fit._inputs.cells.shape[2]
    if any(model.n_outputs != widths[0] or widths[1] not in (0, inputs_of(model)) for model in models):
        raise ValueError("its data do not fit its model")
    if isinstance(fit._stderr, Errors):
        fit._stderr = Errors(fit.model, fit._stderr.learned, fit._data, fit._inputs)
    data, leading = fit._data, np.shape(fit.loglike)
    messages = fit.message if leading else [fit.message]
    errors = fit._stderr.learned.masks if isinstance(fit._stderr, Errors) else fit._errors
    shapes = {name: np.shape(value) for name, value in fit.params.items()}
    numbers = [fit.loglike, 0.0 if fit.history is None else fit.history]
    parameters = [*fit.params.values(), *(errors.values() if fit._stderr is errors else ())]
    learned = sum(part.end - part.first for part in fit._parts if part.parameter in fit.params)
    checks = {
        "log-likelihood": leading in ((), (data.count or 1,)) and len(messages) == (leading or (1,))[0],
        "data": not np.isnan(fit.loglike).all() or bool(leading),
        "message": isinstance(messages, list) and all(isinstance(text, str) for text in messages),
        "parameters": all(isinstance(name, str) and shape[: len(leading)] == leading for name, shape in shapes.items())
        and all(np.asarray(value).dtype == float for value in numbers)
        and all(np.asarray(value).dtype in (float, complex) for value in parameters),
        "standard errors": all(
            {name: np.shape(value) for name, value in own.items()} == shapes
            for own in (errors, errors if fit._edges is None else fit._edges)
        ),
        "edges": all(np.asarray(own).dtype.kind in "bf" for own in (fit._edges or {}).values()),
        "counts": (isinstance(fit._free, int) or _has(fit._free, "i", leading))
        and isinstance(fit._observations, int | None),
        "family": fit.family is None or isinstance(fit.family, Fittable),
        "orders": _are_choices(fit._choices, len(messages)),
        "coefficients": _has(fit._coefficient_cov, "f", (len(messages), learned, learned)) if learned else True,
        "options": fit._options.keys() <= {"times", "observe", "unit"},
        "components": all(
            _is_part_of(part, fit.model, data) and part.parameter in (None, *shapes) for part in fit._parts
        ),
    }
    if isinstance(fit._stderr, Errors):
        own = (data.cells, *([fit._inputs.cells] if fit._inputs else []), *fit.model._layout.stacks.values())
        checks["masks"] = any(map(np.iscomplexobj, own)) == fit._stderr.learned.is_complex and all(
            name in (*AXES, *PRIOR) and np.asarray(mask).dtype == bool and mask.shape == value_of(fit.model, name).shape
            for name, mask in errors.items()
        )
    if wrong := [name for name, sound in checks.items() if not sound]:
        raise ValueError(f"its {wrong[0]} do not fit the rest")
    if fit._observations is None:
        for model in getattr(fit.model, "_regimes", [linear_of(fit.model)]):
            if kind_of(model) is Model:
                Problem.check_sizes(model, data, fit._inputs)


def _has(array: object, kind: str, shape: tuple[int, ...]) -> bool:
    return isinstance(array, np.ndarray) and array.dtype.kind == kind and array.shape == shape


def _are_choices(choices: dict[str, Array], count: int) -> bool:
    table = choices.get("candidates", np.zeros((0, 10)))
    is_sound = (
        _has(table, "f", (len(table), 10))
        and np.isfinite(table[:, :-1]).all()
        and np.isin(table[:, 0], range(count)).all()
    )
    return not choices or bool(is_sound and _has(choices.get("orders"), "i", (count, 7)))


def _is_part_of(part: Part, model: Model, data: Data) -> bool:
    if not (isinstance(part.name, str) and type(part.first) is type(part.end) is int):
        return False
    is_size = part.first == part.end == 0 and kind_of(model) is not Model
    width, regressors = (part.end - part.first) / model.n_outputs + is_size, part.regressors
    if regressors is not None and not (
        regressors.dtype == float
        and regressors.shape[:-2] in ((), (1,), (data.count,))
        and regressors.ndim > 1
        and regressors.shape[-1] == width
        and (not part.columns or len(part.columns) == width)
    ):
        return False
    return regressors is not None if is_size else 0 <= part.first < part.end <= len(model.states or ())
