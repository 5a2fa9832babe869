"""Coefficients that come with a stream's rows, read and checked as a model's are."""

from typing import Any

import numpy as np

from .._arrays import Array, as_numbers, first_true, subscript
from .._core._native import Coefficients
from .._model.circular import real_stack
from .._model.covariance import checked_covariance
from .._model.layout import Layout, patched
from .._model.shapes import AXES, as_stack, counted, read_coefficient
from .._verbs.undefined import undefined_inputs

LEADING_IN = ("transition", "process_cov", "state_offset")
DIAGONALS = {"process_var": "process_cov", "obs_var": "obs_cov"}


def check_names(given: dict[str, Any]) -> None:
    for name, value in given.items():
        if name not in AXES and name not in DIAGONALS:
            raise TypeError(f"{name!r} is not a coefficient; they are {', '.join([*AXES, *DIAGONALS])}")
        if name in DIAGONALS and value is not None and given.get(DIAGONALS[name]) is not None:
            raise TypeError(f"{name} is the diagonal of {DIAGONALS[name]}, so give only one of them")


def check_no_move(given: dict[str, Any], why: str) -> None:
    for name, value in given.items():
        if DIAGONALS.get(name, name) in LEADING_IN and value is not None:
            raise TypeError(f"{name} belongs to a move, but {why}")


def _as_covariances(name: str, value: Any) -> Array:
    """One diagonal is a covariance's own shorthand."""
    array = as_numbers(name, value)
    return array if array.ndim < 2 else np.where(np.eye(array.shape[-1], dtype=bool), array[..., None], 0)


def read_overrides(layout: Layout, given: dict[str, Any]) -> tuple[dict[str, Array], int]:
    """The expanded arrays, and the number of cells that they are for."""
    check_names(given)
    given = given | {
        whole: _as_covariances(name, given[name]) for name, whole in DIAGONALS.items() if given.get(name) is not None
    }
    sizes = {"n": layout.states, "k": layout.inputs} | (
        {} if given.get("observation") is not None else {"p": layout.outputs}
    )
    arrays = {name: read_coefficient(name, given[name], sizes) for name in AXES if given.get(name) is not None}
    if sizes["p"] != layout.outputs and "obs_cov" not in arrays:
        raise ValueError(
            f"observation has {counted(sizes['p'], 'row')} and the model {counted(layout.outputs, 'output')}, "
            "so it needs its own obs_cov"
        )
    return arrays, sizes["p"]


def for_one_row(name: str, array: Array) -> Array:
    """In `update` a leading axis is that of the series."""
    return np.expand_dims(array, 1) if array.ndim == len(AXES[name]) + 1 else array


def read_moments(mean: Any, cov: Any, n: int, count: int | None) -> tuple[Array, Array]:
    """As stacks (count or 1, 1, ...), with the shorthands of a prior."""
    arrays = []
    for name, like, value in (("mean", "state_offset", mean), ("cov", "process_cov", cov)):
        if value is None:
            raise ValueError(f"{name} is required, but it is None")
        try:
            array = read_coefficient(like, value, {"n": n})
        except ValueError as error:
            raise ValueError(str(error).replace(like, name)) from None
        leading = array.shape[: -len(AXES[like])]
        if leading not in ((), (1,), (count,)):
            each = "" if count is None else f", or one for each of {count}"
            raise ValueError(f"{name} has shape {np.shape(value)}, but it must be {(n,) * len(AXES[like])}{each}")
        if not np.isfinite(array).all():
            place = first_true(~np.isfinite(array))
            raise ValueError(f"{name}{subscript(place)} is {array[place]}: moments must be finite")
        arrays.append(checked_covariance(name, array + 0.0) if name == "cov" else array)
    return arrays[0].reshape(-1, 1, n), arrays[1].reshape(-1, 1, n, n)


def _uses(name: str, cells: Array, first: int) -> Array:
    """Where rows (N, T, p) from step `first` on use a coefficient. Nothing leads into step 0."""
    if name in LEADING_IN:
        return (first + np.arange(cells.shape[1]) > 0)[:, None]
    return np.array(True) if name == "state_input" else ~np.isnan(cells)


def usable_inputs(layout: Layout, inputs: Array, cells: Array, first: int, own: dict[str, Array]) -> Array:
    """The inputs (N, T, k), with zeros for NaN that no seen cell and no move uses."""
    if (finite := np.isfinite(inputs)).all():
        return inputs
    layout = layout.with_stacks({name: as_stack(array, 2) for name, array in own.items() if name.endswith("input")})
    used = cells.shape[2] != layout.outputs or any(
        (entries.mask & _uses(entries.coefficient, cells, first)).any() for entries in undefined_inputs(layout, ~finite)
    )
    if used:
        raise ValueError(f"u is NaN or infinite where the rows from step {first} on use it")
    return np.where(finite, inputs, 0)


def to_core(
    layout: Layout, arrays: dict[str, Array], cells: Array, first: int, series: int, is_complex: bool
) -> Coefficients:
    """Check the arrays against the rows (series or 1, steps, p) that they come with."""
    stacks = {}
    for name, array in arrays.items():
        stack = as_stack(array, len(AXES[name]))
        if len(stack) not in (1, series) or stack.shape[1] not in (1, cells.shape[1]):
            has = f"{series} series of {counted(cells.shape[1], 'row')}"
            raise ValueError(
                f"{name} is for {len(stack)} series of {counted(stack.shape[1], 'row')}, but there are {has}"
            )
        if not (finite := np.isfinite(stack)).all():
            stack, mask = patched(name, stack, ~finite)
            if (mask & _uses(name, cells, first)).any():
                place = first_true(~np.isfinite(array))
                raise ValueError(f"{name}{subscript(place)} is {array[place]}: coefficients must be finite where used")
        if name in ("process_cov", "obs_cov"):
            stack = checked_covariance(name, as_numbers(name, stack) + 0.0, leading=array.ndim - 2)
        stacks[name] = real_stack(name, stack) if is_complex else np.ascontiguousarray(stack, float)
    sizes = (size << is_complex for size in (layout.states, cells.shape[2], layout.inputs))
    return Coefficients(stacks, next(sizes), next(sizes), next(sizes), False, False)
