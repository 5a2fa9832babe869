"""A long table under a verb or a kind that needs series of one length: a call for each length, so still no padding."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._data.data import Data
from .._data.future import read_future
from .._data.table import Table
from .._model.model import Model, rebuild
from .._model.shapes import AXES, STATE_SIDE
from .._stored import fill, stored
from .estimate import Estimate
from .packed import check_row_count, table_inputs

# What a result has for each step, where it has them.
FOR_EACH_STEP = (
    "mean",
    "cov",
    "_var",
    "lag_one_cov",
    "standardized",
    "regimes",
    "probabilities",
    "matrix",
    "vector",
    "log_scale",
    "_laws",
    "gain",
    "predictor_gain",
    "smoother_gain",
    "likelihood",
)
FOR_EACH_SERIES = ("loglike", "effective_sample_size")


class Group(NamedTuple):
    series: Array  # (G,)
    rows: Array  # (G, T) the table's row at each step, or -1
    data: Data

    def of_rows(self, values: Array) -> Array:
        return np.where(np.expand_dims(self.rows < 0, tuple(range(2, values.ndim + 1))), np.nan, values[self.rows])


def group_of(data: Data, series: Array) -> Group:
    table = data.table
    assert table is not None
    steps = table.starts[series, None] + np.arange(table.starts[series[0] + 1] - table.starts[series[0]])
    return Group(
        series,
        table.row_of_step[steps],
        Data(data.cells[0, steps], len(series), names=table.keys[series].tolist(), outputs=data.outputs),
    )


def groups_of(data: Data, alone: bool = False) -> Iterator[Group]:
    lengths = data.lengths
    order = np.argsort(lengths, kind="stable")
    cuts = np.arange(1, len(order)) if alone else np.flatnonzero(np.diff(lengths[order])) + 1
    return (group_of(data, series) for series in np.split(order, cuts) if len(series))


def model_of(model: Any, group: Group, table: Table, ahead: int = 0) -> Any:
    """With the stacks of a group's series and rows. After the table's rows a stack may have each series' future."""
    count = len(table.starts) - 1
    changes: dict[str, Any] = {}
    if hasattr(model, "_with_linear"):
        return model._with_linear(model_of(model._linear, group, table, ahead), group.series)
    if not isinstance(model, Model):
        return model

    def of_series(name: str, array: Array) -> Array:
        if len(array) not in (1, count):
            raise ValueError(f"{name} is for {len(array)} series, but the table has {count}")
        return array if len(array) == 1 else array[group.series]

    for name, axes in AXES.items():
        leading = () if (array := getattr(model, name)) is None else array.shape[: -len(axes)]
        if leading[-1:] > (1,):
            check_row_count(name, leading, table, ahead)
            stack = array.reshape(-1, *array.shape[-len(axes) :])
            future = stack[table.rows :].reshape(count, ahead, *stack.shape[1:])[group.series]
            # Nothing is seen or reported at a skipped time, so there the first row's way of observing will do.
            rows = group.rows if name in STATE_SIDE else np.where(group.rows < 0, group.rows[:, :1], group.rows)
            changes[name] = np.concatenate([group._replace(rows=rows).of_rows(stack), future], 1)
        elif leading[:-1] > (1,):
            changes[name] = of_series(name, array)
    priors = [] if type(model) is not Model else [own for name, own in model._layout.stacks.items() if "prior" in name]
    if any(of_series("the prior", own) is not own for own in priors) and not isinstance(model.prior, str):
        changes["prior"] = model._layout.gaussian_prior(group.series)
    return rebuild(model._arguments() | changes, model._tolerances, model._columns) if changes else model


@stored("grouped parts")
@dataclass
class GroupedParts:
    """The Gaussians of a mixture, as each group's estimate has them."""

    groups: list[tuple[Array, Any]]  # each group's places in the whole, (G, T) with -1 for none, and its parts
    shape: tuple[int, ...]

    @property
    def weights(self) -> Array:
        return _gathered([(places, parts.weights) for places, parts in self.groups], self.shape)

    def pieces(self) -> Iterator[Any]:
        for places, parts in self.groups:
            for place, *arrays in parts.pieces():
                kept = places[place] >= 0
                yield np.unravel_index(places[place][kept], self.shape), *(array[kept] for array in arrays)


def _gathered(parts: list[tuple[Array, Array]], shape: tuple[int, ...], before: int = 0) -> Array:
    """From arrays (..., G, T, ...), with `before` axes first, and their places."""
    like = max((np.asarray(part) for _, part in parts), key=lambda part: part.dtype.kind == "c")
    leading, own = like.shape[:before], like.shape[before + parts[0][0].ndim :]
    out = np.full((*leading, int(np.prod(shape)), *own), -1 if like.dtype.kind == "i" else np.nan, like.dtype)
    for places, part in parts:
        places = places[:, : part.shape[before + 1]] if places.ndim > 1 else places
        axes: Any = (slice(None),) * before
        out[(*axes, places[places >= 0])] = np.asarray(part)[(*axes, places >= 0)]
    return out.reshape(*leading, *shape, *own)


class _Results:
    """Those of each group, which it puts together."""

    def __init__(self, data: Data, results: list[tuple[Group, Any]], is_of_rows: bool, before: int) -> None:
        self.data, self.groups, self.results = data, [group for group, _ in results], [own for _, own in results]
        self.is_of_rows, self.before = is_of_rows, before  # the axes of draws
        self.first = self.results[-1]

    def of_series(self, parts: list[Array]) -> Array:
        return _gathered(
            [(group.series, part) for group, part in zip(self.groups, parts, strict=True)], (len(self.data.lengths),)
        )

    def places(self, steps: int) -> tuple[list[Array], tuple[int, ...]]:
        """Of each group's steps in the whole, and its shape. `steps` is their number where they are not rows."""
        assert self.data.table is not None
        if not self.is_of_rows:
            return [group.series[:, None] * steps + np.arange(steps) for group in self.groups], (
                len(self.data.lengths),
                steps,
            )
        firsts = (own._origin.first if isinstance(own, Estimate) else 0 for own in self.results)
        return [group.rows[:, first:] for group, first in zip(self.groups, firsts, strict=True)], (
            self.data.table.rows,
        )

    def of_steps(self, parts: list[Array]) -> Array:
        places, shape = self.places(parts[0].shape[self.before + 1])
        return _gathered(list(zip(places, parts, strict=True)), shape, self.before)

    def field(self, name: str) -> list[Any]:
        return [getattr(own, name) for own in self.results]

    def gradient(self, name: str) -> Array:
        parts, axes = [own[name] for own in self.results], len(AXES.get(name, "n" if name == "prior_mean" else "nn"))
        if all(part.ndim == 1 + axes for part in parts):
            return self.of_series(parts)
        return self.of_steps([part.reshape(len(part), -1, *part.shape[-axes:]) for part in parts])

    def joined(self, model: Any) -> Any:
        first = self.first
        if hasattr(first, "_with_states"):  # a segment
            return first._with_states(self.of_series(self.field("_state")))
        if isinstance(first, dict):
            return {name: self.gradient(name) for name in first}
        if isinstance(first, np.ndarray):
            whole = self.of_series(self.results) if first.ndim == 1 else self.of_steps(self.results).view(type(first))
            return (
                whole if type(first) is np.ndarray else fill(whole, {"regimes": self.of_steps(self.field("regimes"))})
            )
        fields: dict[str, Any] = {
            name: self.of_steps(self.field(name)) for name in FOR_EACH_STEP if vars(first).get(name) is not None
        }
        if isinstance(first, Estimate):
            own = model if isinstance(model, Model) else first._origin.model
            fields |= {
                name: self.of_series(self.field(name)) for name in FOR_EACH_SERIES if vars(first).get(name) is not None
            }
            fields["_origin"] = replace(first._origin, data=self.data, first=0, model=own)
        if getattr(first, "_parts", None) is not None:
            places, shape = self.places(first.mean.shape[1])
            fields["_parts"] = GroupedParts(list(zip(places, self.field("_parts"), strict=True)), shape)
        return fill(copy(first), fields)


def by_length(call: Callable[[dict[str, Any]], Any], arguments: dict[str, Any]) -> Any:
    """An answer to a verb's arguments, of which `y` is a table's data."""
    data, model = arguments["y"], arguments["model"]
    table, ahead = data.table, arguments["steps"] if isinstance(arguments.get("steps"), int | np.integer) else 0
    if not data.count:
        raise ValueError("the table has no rows")
    inputs = table_inputs(table, arguments.get("u"), getattr(model, "_inputs", 0), ahead)
    future = (
        None
        if inputs is None or not ahead
        else read_future(table, arguments["u"], table.input_names, inputs.shape[1], ahead, "u")
    )
    is_timed, at = getattr(model, "_TAKES_TIMES", False), arguments.get("at")
    has_other_times = is_timed and at is not None
    own: dict[str, Any] = {} if arguments.get("rng") is None else {"rng": np.random.default_rng(arguments["rng"])}
    if np.ndim(arguments.get("end", 0)) == 2 and len(arguments["end"]) != data.count:
        raise ValueError(f"end is for {len(arguments['end'])} series, but the table has {data.count}")
    results = []
    for group in groups_of(data, alone=has_other_times):
        own |= {"y": group.data, "model": model_of(model, group, table, ahead)}
        if inputs is not None:
            later = [] if future is None else [np.broadcast_to(future, (data.count, *future.shape[1:]))[group.series]]
            own["u"] = np.concatenate([group.of_rows(inputs), *later], 1)
        if is_timed:
            own |= model._of_group(group, table, has_other_times)
        if np.ndim(arguments.get("end", 0)) == 2:
            own["end"] = np.asarray(arguments["end"])[group.series]
        results.append((group, call(arguments | own)))
    size = arguments.get("size")
    is_of_rows = not ("steps" in arguments or has_other_times)
    return _Results(data, results, is_of_rows, 0 if size is None else np.size(size)).joined(model)
