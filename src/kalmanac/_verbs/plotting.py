"""Drawing an estimate with matplotlib."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .._arrays import Array
from .._data.dates import as_dates
from .origin import Origin

MOST_PANELS = 12


def position_of(what: str, key: Any, labels: Sequence[Hashable]) -> int:
    if key in labels:
        return labels.index(key)
    if isinstance(key, int | np.integer) and -len(labels) <= key < len(labels):
        return int(key) % len(labels)
    raise ValueError(f"there is no {what} {key!r}: there are {len(labels)}, starting with {list(labels[:MOST_PANELS])}")


def plottable(index: Any) -> Any:
    """What matplotlib can place: numbers or dates. None for other labels."""
    if isinstance(index, np.ndarray):
        return index
    index = index if (dates := as_dates(index)) is None else dates
    if hasattr(index, "to_timestamp"):
        return index.to_timestamp()
    index = index.total_seconds() if hasattr(index, "total_seconds") else index
    return index if index.dtype.kind in "iufM" else None


def _label_steps(ax: Any, labels: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    ax.xaxis.set_major_formatter(lambda x, _: as_text(labels[int(x)]) if x in range(len(labels)) else "")


def label_dates(ax: Any) -> None:
    """Whole dates would run into each other."""
    from matplotlib.dates import AutoDateFormatter, AutoDateLocator, ConciseDateFormatter

    locator = ax.xaxis.get_major_locator()
    if isinstance(locator, AutoDateLocator) and isinstance(ax.xaxis.get_major_formatter(), AutoDateFormatter):
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, locator.tz))


def as_text(label: Hashable) -> str:
    return str(label).replace("$", r"\$")  # or matplotlib would read it as mathematics


def _measured_by(origin: Origin, quantity: int) -> list[int]:
    """The outputs that belong on a quantity's panel. For a state, those in which it comes first, with weight 1."""
    if origin.target in ("signal", "observation"):
        return [quantity]
    if origin.target == "components":
        return [0] if origin.data.outputs[quantity] in ("level", "trend") else []
    if origin.target != "state":
        return []
    observation = origin.model.observation.reshape(-1, *origin.model.observation.shape[-2:])
    direct = (observation[:, :, quantity] == 1).all(0) & (observation[:, :, :quantity] == 0).all((0, 2))
    return np.flatnonzero(direct).tolist()


def _data_of(origin: Origin, series: int) -> tuple[Any, Array]:
    cells, index = origin.data.series(series), origin.data.index
    index = index[series] if isinstance(index, list) else index
    return np.arange(len(cells)) + origin.data.offsets[1] if index is None else index, cells


def _limit_view(ax: Any, std: Array, curves: list[Array]) -> None:
    """The first steps after a flat prior can be uncertain enough to flatten the rest of the picture."""
    known = np.isfinite(std)
    if not known.any():
        return
    typical = known & (std <= 20 * np.median(std[known]))
    if typical.sum() < known.sum() and not typical[np.argmax(known)]:
        shown = np.concatenate([curves[0][typical], curves[1][typical], *curves[2:]])
        low, high = np.nanmin(shown), np.nanmax(shown)
        if low < high:
            ax.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))


def plot_estimate(estimate: Any, names: Any, series: Hashable, probability: float, ax: Any) -> Any:
    import matplotlib.pyplot as plt

    labels, origin = estimate.names, estimate._origin
    if names is None:
        chosen = list(range(min(len(labels), MOST_PANELS)))
    else:
        chosen = [position_of("quantity", name, labels) for name in (names if isinstance(names, list) else [names])]
    many = estimate.mean.ndim == 3
    which = position_of("series", series, estimate._series_names()) if many else 0
    index = estimate.index
    index = index[which] if isinstance(index, list) else index
    rows = (which, slice(len(index))) if many else (slice(None),)
    std = estimate.std
    band = None if std is None else estimate.interval(probability)
    data_index, cells = _data_of(origin, which)
    times, data_times, step_labels = plottable(index), plottable(data_index), None
    if times is None or data_times is None or (times.dtype.kind in "iu" and data_times.dtype.kind not in "iu"):
        # The labels are not times, or could not be continued.
        step_labels, data_times = data_index if data_times is None else None, np.arange(len(cells))
        times = origin.first + np.arange(len(index)) if times is None else times
    if ax is None:
        size = (9, 2 + 1.6 * len(chosen))
        ax = plt.subplots(len(chosen), sharex=True, figsize=size, layout="constrained")[1]
    panels = np.ravel(ax)
    if len(panels) not in (1, len(chosen)):
        raise ValueError(f"ax has {len(panels)} axes, but there are {len(chosen)} quantities to draw")
    parts = [("", np.real), (", imaginary part", np.imag)] if np.iscomplexobj(estimate.mean) else [("", np.real)]
    dots = ".-" if origin.first >= len(cells) else "."  # before a forecast no other line leads through the data
    for panel, i in zip(np.resize(panels, len(chosen)), chosen, strict=True):
        for suffix, part in parts:
            measured = [part(cells[:, j]) for j in _measured_by(origin, i)]
            for values in measured:
                panel.plot(data_times, values, dots, color="0.35", markersize=3, linewidth=0.6, label="data" + suffix)
            label = as_text(labels[i]) if len(panels) < len(chosen) else "mean"
            (line,) = panel.plot(times, part(estimate.mean[rows][:, i]), linewidth=1.3, label=label + suffix)
            if band is not None and std is not None:
                lower, upper = (part(edge[rows][:, i]) for edge in band)
                style = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
                panel.fill_between(times, lower, upper, label=f"{100 * probability:g}% band", **style)
                if len(parts) == 1 and len(panels) == len(chosen):
                    _limit_view(panel, std[rows][:, i], [lower, upper, *measured])
        if len(panels) == len(chosen):
            panel.set_ylabel(as_text(labels[i]))
        if step_labels is not None:
            _label_steps(panel, step_labels)
        label_dates(panel)
    panels[0].legend(fontsize="small")
    return ax
