"""Draw what each column of a raw table adds to the predictions."""

from collections.abc import Hashable, Iterator, Sequence
from math import ceil
from typing import Any, Literal, NamedTuple, Self

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.dates import DateFormatter, MonthLocator

from .._base.types import Estimator, Floats, Table
from .._pipeline.pipeline import flattened

_MOST_COLUMNS = 9
_MOST_LEVELS = 10
_LONGEST_LABEL = 20  # characters
_TAIL = 0.005  # of a number's rows at each end, which would take up most of the axis
_WEEKDAYS = ["Mo", "Tu", "We", "Th", "Fr", "Sa", "Su"]
_LEAP_YEAR = pd.Timestamp("2000")


class Panel(NamedTuple):
    """One plot: a column of effects for each line, by value or by label."""

    title: str
    kind: Literal["number", "levels", "year", "week", "day"]
    effects: pd.DataFrame
    deciles: Sequence[float] = ()


class EffectDisplay:
    """Each column's part of a `TableRegressor`'s predictions, less its mean part.

    A number gets its curve, with its deciles as marks and without the outer 0.5% of the
    rows. A category gets its ten levels of largest effect. A date gets its year, its
    week and its day, but not its trend.

    Parameters
    ----------
    panels : list of Panel
        What to draw, as `from_estimator` works it out. Each has a ``title``, and its
        ``effects`` as a DataFrame.

    Attributes
    ----------
    axes_ : ndarray of matplotlib Axes
        One for each panel.
    figure_ : matplotlib Figure
        Where it was drawn.

    Examples
    --------
    >>> import pandas as pd
    >>> from skohbk import TableRegressor
    >>> from skohbk.plotting import EffectDisplay
    >>> X = pd.DataFrame({"age": range(60), "city": ["Oslo", "Rome"] * 30})
    >>> model = TableRegressor(curves=True).fit(X, (X["age"] - 30) ** 2)
    >>> [ax.get_title() for ax in EffectDisplay.from_estimator(model, X).axes_]
    ['age', 'city']
    """

    def __init__(self, panels: Sequence[Panel]) -> None:
        self.panels = panels

    @classmethod
    def from_estimator(
        cls,
        model: Estimator,
        X: Table,
        *,
        columns: Sequence[Hashable] | None = None,
        target: Hashable = None,
        ax: Any = None,
        **line_kw: Any,
    ) -> Self:
        """Draw the effects on some rows, and return the display.

        Parameters
        ----------
        model : TableRegressor, or a pipeline or search that ends in one
            It must be fitted.
        X : table
            Rows that show the values and levels to be drawn.
        columns : list of column names, optional
            By default, the nine whose effects vary most.
        target : name or position, optional
            Which target to draw, if there are several.
        ax, **line_kw
            As in `plot`.

        Returns
        -------
        display : EffectDisplay
        """
        front, table = flattened(model)
        if not hasattr(table, "effects"):
            raise TypeError(f"EffectDisplay draws a TableRegressor, but got {table!r}.")
        for step in front:
            X = step.transform(X)
        effects, coef = _of_target(table.effects(X), table.estimator_.coef_, target)
        effects = effects.iloc[:, :-1].reset_index(drop=True)
        if columns is None:
            columns = list(effects.std(ddof=0).nlargest(_MOST_COLUMNS).index)
        if unknown := [name for name in columns if name not in effects]:
            raise ValueError(
                f"columns names {unknown}, but the model has {[*effects]}."
            )
        cells = table.read(X).reset_index(drop=True)
        kinds = table.encoding_["kind"].to_dict()
        panels: list[Panel] = []
        for name in columns:
            if kinds[name] == "date":
                parts = _parts_of_date(table, table.encode(X), coef, name)
                panels += _date_panels(str(name), cells[name], parts)
            elif kinds[name] == "number":
                panels.append(_number_panel(str(name), cells[name], effects[name]))
            else:
                panels.append(_levels_panel(str(name), cells[name], effects[name]))
        if not panels:
            raise ValueError("There is nothing to draw: X has no rows, or only gaps.")
        return cls(panels).plot(ax, **line_kw)

    def plot(self, ax: Any = None, **line_kw: Any) -> Self:
        """Draw the panels.

        Parameters
        ----------
        ax : matplotlib Axes or array of them, optional
            One for each panel; a new figure by default.
        **line_kw
            Passed to ``Axes.plot``.

        Returns
        -------
        display : EffectDisplay
        """
        count = len(self.panels)
        if ax is None:
            width = min(3, count)
            height = ceil(count / width)
            figure = plt.figure(figsize=(4 * width, 2.8 * height), layout="constrained")
            figure.supylabel("Effect on the prediction", fontsize="medium")
            ax = [figure.add_subplot(height, width, k + 1) for k in range(count)]
        self.axes_ = np.ravel(ax)
        if self.axes_.size != count:
            raise ValueError(f"There are {count} panels, but {self.axes_.size} axes.")
        self.figure_ = self.axes_[0].figure
        for panel, axes in zip(self.panels, self.axes_, strict=True):
            _draw(panel, axes, line_kw)
        return self


def _of_target(
    effects: pd.DataFrame, coef: Floats, target: Hashable
) -> tuple[Any, Floats]:
    if coef.ndim == 1:
        return effects, coef
    targets = list(effects.columns.unique("target"))
    if target is None and len(targets) == 1:
        target = targets[0]
    if target not in targets:
        raise ValueError(f"target must be one of {targets}, got {target!r}.")
    return effects[target], coef[targets.index(target)]


def _number_panel(title: str, values: Any, effects: Any) -> Panel:
    low, high = values.quantile([_TAIL, 1 - _TAIL], interpolation="nearest")
    shown = effects[values.between(low, high)].groupby(values).first()
    deciles = values.quantile(np.arange(1, 10) / 10).tolist()
    return Panel(title, "number", shown.to_frame(), deciles)


def _levels_panel(title: str, labels: Any, effects: Any) -> Panel:
    by_level = effects.groupby(labels.map(str).mask(labels.isna(), "<missing>")).first()
    # Levels without a feature share one effect.
    is_pooled = by_level.duplicated(keep=False) & (len(by_level) > _MOST_LEVELS)
    pooled = by_level[is_pooled][:1].rename(lambda _: "<other>")
    by_level = pd.concat([by_level[~is_pooled], pooled])
    largest = by_level[by_level.abs().nlargest(_MOST_LEVELS).index]
    return Panel(title, "levels", largest.sort_values().to_frame())


def _parts_of_date(
    table: Estimator, rows: Table, coef: Floats, name: Hashable
) -> pd.DataFrame:
    """Return what the time of year and the time of the week add to each row."""
    trend, *places = table.column_features_[name]
    names = table.get_feature_names_out()
    parts = {}
    for part, words in {"year": ("year", "month"), "week": ("week", "hour")}.items():
        starts = tuple(f"{names[trend]}.{word}" for word in words)
        own = [place for place in places if names[place].startswith(starts)]
        parts[part] = rows[:, own] @ coef[own]
    return pd.DataFrame(parts)


def _date_panels(title: str, dates: Any, parts: pd.DataFrame) -> Iterator[Panel]:
    parts = parts[dates.notna()]
    if parts.empty:
        return
    parts = parts - parts.mean()
    when = dates.dropna().dt
    days = _LEAP_YEAR + pd.to_timedelta(when.day_of_year - 1, "D")
    yield Panel(f"{title}: year", "year", parts["year"].groupby(days).mean().to_frame())
    week = parts["week"].groupby(when.day_of_week).mean()
    yield Panel(f"{title}: week", "week", week.to_frame())
    if when.hour.nunique() > 1:
        kinds = (when.day_of_week > 4).map({False: "Weekdays", True: "Weekend"})
        day = parts["week"].groupby([when.hour, kinds]).mean().unstack()
        yield Panel(f"{title}: day", "day", day)


def _shortened(label: str) -> str:
    return label if len(label) <= _LONGEST_LABEL else f"{label[: _LONGEST_LABEL - 1]}…"


def _literal(text: str) -> str:
    return text.replace("$", r"\$")  # two would enclose a formula


def _draw(panel: Panel, ax: Any, line_kw: dict[str, Any]) -> None:
    title, kind, effects, deciles = panel
    ax.set_title(_literal(title), fontsize="medium")
    zero = {"color": "gray", "linewidth": 0.6, "zorder": 0}
    if kind == "levels":
        labels = [_literal(_shortened(label)) for label in effects.index]
        ax.barh(range(len(labels)), effects.iloc[:, 0], tick_label=labels)
        ax.axvline(0, **zero)
        return
    for name, line in effects.items():
        style = {"label": name, "marker": "o" if len(line) <= len(_WEEKDAYS) else None}
        ax.plot(line.dropna(), **style | line_kw)
    ax.axhline(0, **zero)
    if kind == "number":
        ax.vlines(deciles, 0, 0.04, "black", transform=ax.get_xaxis_transform())
        ax.locator_params("x", nbins=5)
    elif kind == "year":
        ax.xaxis.set_major_locator(MonthLocator(range(1, 13, 3)))
        ax.xaxis.set_major_formatter(DateFormatter("%b"))
    elif kind == "week":
        ax.set_xticks(range(len(_WEEKDAYS)), _WEEKDAYS)
    else:
        ax.set(xlabel="Hour", xticks=range(0, 25, 6))
        ax.legend()
