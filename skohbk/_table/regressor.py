"""TableRegressor: parameters, calls and fitted attributes."""

import warnings
from collections.abc import Callable, Collection, Hashable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, clone
from sklearn.metrics import r2_score
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if

from .. import _saving
from .._base.errors import not_fitted, require_intact
from .._base.parameters import TABLE, checked
from .._base.settings import MOST_EXACT_FEATURES
from .._base.types import NUMBER, Estimator, Floats, Params, Table
from .._base.undoing import Undo, all_or_nothing, attribute_restorer, lock_of
from .._cells.kind import Cells
from .._cells.raw import RawColumn
from .._cells.targets import Targets
from .._data.checks import Schema
from .._data.events import targets_of_one, weights_of_one
from .._data.selecting import index_of
from .._drift import DriftRegressor
from .._model.inference import parameter_names, warn_of_pooled_rows
from .._regressor import OHBKRegressor
from .._saving import format_6
from .._wrapper import Wrapper
from . import learning, remarks, reports
from .batches import RawRows, note_targets, require_no_target
from .encoding import Encoding
from .events import Events, Usual, as_event
from .terms import apply

if TYPE_CHECKING:
    import pandas as pd

Result = TypeVar("Result")
Learn = Callable[[Table, Table, Floats | None], Result]  # from X, y and the weights


def _estimator_has(method: str) -> Callable[["TableRegressor"], bool]:
    return lambda table: hasattr(
        getattr(table, "estimator_", table._template()), method
    )


class TableRegressor(MultiOutputMixin, Wrapper):
    """Linear regression on raw tables, with categories, dates and gaps, in one pass.

    It encodes each batch or event as it comes, and adds features to its estimator as
    new levels and gaps turn up. Cells are judged by what they read as, and not by their
    chunk's type. A saved model holds the labels that it has seen.

    Parameters
    ----------
    estimator : OHBKRegressor or DriftRegressor, optional
        It is cloned. By default, ``OHBKRegressor(solver="ridge")``. If it has no
        penalty at the first batch, each category's first level is its reference.
    categorical : list of column names, default=()
        The columns whose numbers or dates are labels, such as postcodes; for an array,
        their positions. Each of their levels gets a feature while there is room. A
        column of the type ``category`` needs no mention.
    max_columns : int, default=1024
        The most features after encoding. A summary takes 4,096 at most.
    curves : bool, default=False
        Whether each number gets a piecewise-linear curve beside its slope, and each
        date a curve over the year and its own hours for the weekend. That needs a
        penalty, so a ``DriftRegressor()`` then gets the ridge as its long-run model.

    Attributes
    ----------
    estimator_ : OHBKRegressor or DriftRegressor
        The model of the encoded rows, whose features `get_feature_names_out` names.
    encoding_ : DataFrame
        A row for each input column: its ``kind``, which is "number", "date", "category"
        or "empty"; its ``spelling``; its ``least`` and ``greatest`` value; its counts
        of ``levels``, of ``gaps``, of rows ``pooled`` as "other", and of those whose
        level has since ``moved`` to a feature; and any ``reference`` level.
    column_features_ : dict
        For each input column, the positions of its features in the encoded rows.
    n_samples_seen_ : int
        Rows learned so far.
    n_features_in_ : int
        Number of input columns.
    feature_names_in_ : ndarray of shape (n_columns,)
        Their names, if they are all strings.

    Notes
    -----
    A column is of numbers, or of dates, if most cells of its first batch read so, in
    any common spelling. Its other cells are labels, as gaps and values far from all
    others are, and each label gets an indicator. A date gives a trend in days, and a
    month, a weekday and an hour in local time.

    Up to 100 levels of a column that is not declared get features at first sight.
    Beyond that, a level counts as "other" until it has been seen twice, or more often
    as the room fills.

    Examples
    --------
    >>> import pandas as pd
    >>> from skohbk import OHBKRegressor, TableRegressor
    >>> flats = pd.DataFrame({"city": ["Oslo", "Oslo", "Rome"], "area": [30, 50, 40]})
    >>> later = pd.DataFrame({"area": ["60", "35"], "city": ["Turin", "Rome"]})
    >>> model = TableRegressor(OHBKRegressor(solver="exact"))
    >>> model = model.partial_fit(flats, [91, 149, 131]).partial_fit(later, [220, 114])
    >>> model.coef_table()["estimate"].round().to_dict()
    {'city=Rome': 10.0, 'city=Turin': 41.0, 'area': 3.0, 'intercept': 3.0}
    """

    _default_parameters: ClassVar[Params] = {"solver": "ridge"}
    _kinds = (OHBKRegressor, DriftRegressor)
    _encoding: Encoding | None = None
    _events: Events | None = None

    def __init__(
        self,
        estimator: OHBKRegressor | DriftRegressor | None = None,
        *,
        categorical: Collection[Hashable] = (),
        max_columns: int = 1024,
        curves: bool = False,
    ) -> None:
        self.estimator = estimator
        self.categorical = categorical
        self.max_columns = max_columns
        self.curves = curves

    def _template(self) -> Estimator:
        template = super()._template()
        is_plain = isinstance(template, DriftRegressor) and template.estimator is None
        if is_plain and self.curves:
            return clone(template).set_params(estimator=OHBKRegressor(solver="ridge"))
        return template

    def fit(self, X: Table, y: Table, sample_weight: ArrayLike | None = None) -> Self:
        """Start afresh, encode a whole table, and fit the estimator to it.

        Parameters
        ----------
        X, y, sample_weight
            As in `partial_fit`.

        Returns
        -------
        self : TableRegressor
            The fitted estimator.
        """
        with lock_of(self):
            rows, targets = self._checked(X, y, sample_weight, None)
            if not targets.is_counted.any():
                raise ValueError(
                    "No row has a target and a weight above zero, so nothing is fitted."
                )
            self._learn(
                lambda *batch: self.estimator_.fit(*batch), rows, y, targets, True
            )
        return self

    def partial_fit(
        self, X: Table, y: Table, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Encode the next rows, and learn them. An empty batch changes nothing.

        Parameters
        ----------
        X : pandas, Polars or Arrow table, array, or list of mappings
            The rows. Columns are matched by name, in any order. Mappings are events,
            as in `learn_one`.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Their targets. A row that lacks any of them is skipped.
        sample_weight : array-like of shape (n_samples,), optional
            Weights for the estimator. Zero skips a row.

        Returns
        -------
        self : TableRegressor
            The updated estimator.
        """
        with lock_of(self):
            rows, targets = self._checked(X, y, sample_weight, self._encoding)
            if targets.is_counted.any():
                self._learn(
                    lambda *batch: self.estimator_.partial_fit(*batch), rows, y, targets
                )
            elif not self._encoding:
                remarks.on_missing_targets(targets.values)
        return self

    def predict_then_fit(
        self, X: Table, y: Table, sample_weight: ArrayLike | None = None
    ) -> Floats:
        """Do `partial_fit`, and return each row's prediction from just before it.

        The batch is encoded as a whole, for which its targets are not used.

        Parameters
        ----------
        X, y, sample_weight
            As in `partial_fit`. A row that is skipped is still predicted.

        Returns
        -------
        y : ndarray of shape (n_samples,) or (n_samples, n_targets)
            The predictions. Before the first row, the model is zero.
        """
        with lock_of(self):
            rows, targets = self._checked(X, y, sample_weight, self._encoding)
            if targets.is_counted.any():
                return self._learn(
                    lambda *batch: self.estimator_.predict_then_fit(*batch),
                    rows,
                    y,
                    targets,
                )
            if self._encoding:
                return self.predict(X)
            remarks.on_missing_targets(targets.values)
            return np.zeros(targets.values.shape)

    def learn_one(
        self, x: Mapping[Any, Any], y: Any, sample_weight: float = 1.0
    ) -> Self:
        """Learn one event, as `partial_fit` would learn that row.

        Parameters
        ----------
        x : mapping
            Raw cells by column: text, numbers, dates or None. An absent key is a gap. A
            new key is a new column, which was a gap in all earlier rows.
        y : float, or array-like of shape (n_targets,)
            The target. An event without one is skipped.
        sample_weight : float, default=1.0
            Its weight.

        Returns
        -------
        self : TableRegressor
            The updated estimator.

        Examples
        --------
        >>> from skohbk import TableRegressor
        >>> model = TableRegressor()
        >>> for area in range(30, 80):
        ...     event = {"city": "Oslo", "area": f"{area} m²"}
        ...     model = model.learn_one(event, 3 * area)
        >>> round(model.predict_one({"city": "Oslo", "area": 100}), 3)
        300.0
        """
        x = as_event(x)
        with lock_of(self):
            encoding = self._encoding
            has_weight = isinstance(sample_weight, NUMBER) and sample_weight > 0
            event = None
            if encoding and has_weight and self._room() == encoding.max_columns:
                event = self._events_of(encoding).usual(x, y)
            if not event:
                weights = weights_of_one(sample_weight)
                return self.partial_fit([x], targets_of_one(y), weights)
            # Ctrl-C must not part the estimator's row from the encoding's counts.
            finish = partial(self._finish, event, self.estimator_.n_samples_seen_)
            all_or_nothing([finish], self._learn_event, event, sample_weight)
        return self

    def _events_of(self, encoding: Encoding) -> Events:
        if not (self._events and self._events.encoding is encoding):
            self._events = Events(encoding)
        return self._events

    def _learn_event(self, event: Usual, sample_weight: float) -> None:
        y = event.y if len(event.y) > 1 else event.y[0]
        self.estimator_.learn_one(event.row, y, sample_weight)
        apply(event.changes)

    def _finish(self, event: Usual, n_rows_before: int) -> None:
        if self.estimator_.n_samples_seen_ > n_rows_before:
            apply(event.changes)

    def predict_one(self, x: Mapping[Any, Any]) -> float | Floats:
        """Predict one event, as `predict` would that row. An unknown key is ignored.

        Parameters
        ----------
        x : mapping
            As in `learn_one`.

        Returns
        -------
        y : float, or ndarray of shape (n_targets,)
            The prediction, which is 0 before any row has been learned.
        """
        x = as_event(x)
        with lock_of(self):
            if self._encoding is None:
                return 0.0
            return self.estimator_.predict_one(
                self._events_of(self._encoding).encode(x)
            )

    def _checked(
        self, X: Table, y: Table, sample_weight: Table, encoding: Encoding | None
    ) -> tuple[RawRows, Targets]:
        checked(self, TABLE)
        rows = RawRows.of(X)
        known = [one.kind for one in encoding.targets] if encoding else []
        return rows, Targets.of(y, sample_weight, rows.n_rows, known)

    def _learn(
        self,
        learn: Learn[Result],
        rows: RawRows,
        y: Table,
        targets: Targets,
        is_whole: bool = False,
    ) -> Result:
        """Extend a copy of the encoding and have the estimator `learn`, or neither."""
        old = None if is_whole else self._encoding
        undos: list[Undo] = [attribute_restorer(self)]
        if old:  # Ctrl-C may come just after the estimator has learned
            undos = [partial(self._unless_learned, undos[0], self.n_samples_seen_)]

        def extend_and_learn() -> Result:
            encoding = self._encoding = old.copy() if old else self._start(rows)
            X = self._extend(encoding, rows, y, targets, is_whole)
            if old and encoding.width > old.width:
                undos.append(attribute_restorer(self.estimator_))
                self.estimator_.add_features(encoding.width - old.width)
            return learn(X, targets.as_given(), targets.weights)

        return all_or_nothing(undos, extend_and_learn)

    def _unless_learned(self, undo: Undo, n_rows_before: int) -> None:
        if self.estimator_.n_samples_seen_ == n_rows_before:
            undo()

    def _start(self, rows: RawRows) -> Encoding:
        if not rows.columns:
            raise ValueError("X has no columns, while a minimum of 1 is required.")
        unknown = [name for name in self.categorical if name not in rows.columns]
        if unknown and not rows.are_events:
            raise ValueError(
                f"categorical names {unknown}, but X has the columns {[*rows.columns]}."
            )
        self.estimator_ = self._new_estimator()
        regressor = self._regressor()
        is_bare = regressor is self.estimator_
        return learning.new_encoding(
            regressor, is_bare, bool(self.curves), rows.is_array
        )

    def _extend(
        self,
        encoding: Encoding,
        rows: RawRows,
        y: Table,
        targets: Targets,
        is_whole: bool,
    ) -> Table:
        """Give the encoding what a batch calls for, and return the encoded rows."""
        encoding.max_columns = self._room()
        unknown = learning.add_columns(encoding, rows, set(self.categorical))
        if not rows.is_array:
            require_no_target(unknown, y, targets)
        raws = self._in_order(rows)
        learning.settle(encoding, raws, targets.is_counted)
        all_cells = learning.learn(encoding, raws, targets.is_counted, is_whole)
        note_targets(targets, encoding.targets, self._regressor().loss == "huber")
        return self._encode(all_cells)

    def _regressor(self) -> OHBKRegressor:
        """Return the innermost one, or its template if that has not learned yet."""
        inner = self.estimator_
        if not isinstance(inner, DriftRegressor):
            return inner
        regressor = getattr(inner, "estimator_", inner.estimator)
        return regressor if isinstance(regressor, OHBKRegressor) else OHBKRegressor()

    def _room(self) -> int:
        is_in_doubt = self.max_columns > MOST_EXACT_FEATURES
        return (is_in_doubt and self._regressor().max_features) or self.max_columns

    def _fitted(self) -> Encoding:
        if self._encoding is None:
            raise not_fitted(self)
        return self._encoding

    def _in_order(self, rows: RawRows) -> list[RawColumn]:
        encoding = self._fitted()
        if rows.is_array and hasattr(self, "feature_names_in_"):
            warnings.warn(
                "X does not have valid feature names, but TableRegressor was fitted "
                "with feature names. Its columns are matched by position.",
                stacklevel=2,
            )
        return rows.in_order([one.name for one in encoding.columns], encoding.is_array)

    def _read(self, X: Table, warns: bool = False) -> list[Cells]:
        """Return each column's cells, for rows that are not to be learned."""
        columns = self._fitted().columns
        rows = RawRows.of(X)
        if not rows.n_rows:  # which need no columns
            rows = RawRows({}, 0, are_events=True)
        all_cells = []
        for column, raw in zip(columns, self._in_order(rows), strict=True):
            all_cells.append(column.read(raw))
            if warns:
                remarks.on_unmatched(column, all_cells[-1])
        return all_cells

    def _encode(self, all_cells: list[Cells]) -> Table:
        X = self._fitted().encode(all_cells)
        return X if get_tags(self.estimator_).input_tags.sparse else X.toarray()

    def encode(self, X: Table) -> Table:
        """Return rows as the estimator sees them at `predict`.

        Parameters
        ----------
        X : pandas, Polars or Arrow table, array, or list of mappings
            The rows.

        Returns
        -------
        X : CSR array of shape (n_samples, n_features)
            In the order of `get_feature_names_out`. It is dense for an estimator that
            takes no sparse rows.

        Examples
        --------
        >>> from skohbk import TableRegressor
        >>> rows = [{"fee": "$1,200.50", "to": "Oslo"}, {"fee": "$9", "to": "Rome"}]
        >>> TableRegressor().fit(rows, [1, 2]).encode(rows).toarray().tolist()
        [[1200.5, 1.0, 0.0], [9.0, 0.0, 1.0]]
        """
        with lock_of(self):
            return self._encode(self._read(X))

    def read(self, X: Table) -> "pd.DataFrame":
        """Return the cells as they are read, before they are encoded.

        Parameters
        ----------
        X : pandas, Polars or Arrow table, array, or list of mappings
            The rows.

        Returns
        -------
        cells : DataFrame
            Numbers as floats, dates to the hour in local time, and categories as their
            labels. Among numbers and dates, a cell that counts as a label is a gap.

        Examples
        --------
        >>> from skohbk import TableRegressor
        >>> rows = [{"price": "1.200,50 €"}, {"price": "9 €"}, {"price": "on request"}]
        >>> TableRegressor().fit(rows, [1, 2, 3]).read(rows)["price"].tolist()
        [1200.5, 9.0, nan]
        """
        import pandas as pd  # slow to import

        with lock_of(self):
            columns = self._fitted().columns
            found = map(reports.as_read, columns, self._read(X))
            frame = pd.DataFrame(dict(enumerate(found)), index_of(X))
            return frame.set_axis(
                reports.names_as_index([one.name for one in columns]), axis=1
            )

    def predict(self, X: Table, return_std: bool = False) -> Table:
        """Encode rows, and return the estimator's predictions.

        A label that has no feature counts as "other" if its column has pooled rows, and
        else as an average level. A column's first gap counts as its mean. A warning
        says if most cells of a column could not be read or matched.

        Parameters
        ----------
        X : pandas, Polars or Arrow table, array, or list of mappings
            The rows.
        return_std : bool, default=False
            Whether to return `y_std` too.

        Returns
        -------
        y : ndarray of shape (n_samples,) or (n_samples, n_targets)
            The predictions.
        y_std : ndarray of the same shape
            As from the estimator's ``predict``, but wider for a level without a
            feature: by the variance of its column's known effects.
        """
        with lock_of(self):
            all_cells = self._read(X, warns=True)
            rows, kept = _at_least_one(self._encode(all_cells))
            if not return_std:
                return self.estimator_.predict(rows)[kept]
            y, y_std = (one[kept] for one in self.estimator_.predict(rows, True))
            coefs = np.atleast_2d(self.estimator_.coef_)
            variances = reports.variances_of_new_levels(
                self._fitted(), all_cells, coefs
            )
        return y, np.hypot(y_std, np.sqrt(variances).reshape(y.shape))

    def effects(self, X: Table) -> "pd.DataFrame":
        """Return each input column's part of each prediction.

        Parameters
        ----------
        X : pandas, Polars or Arrow table, array, or list of mappings
            The rows.

        Returns
        -------
        effects : DataFrame
            Each column's part, less its mean part over the rows that were learned. The
            last column is ``"rest"``, with an underscore if an input has that name. So
            each row sums to `predict`. If ``y`` had columns, the target is a first
            level of the columns.

        Examples
        --------
        >>> from skohbk import TableRegressor
        >>> rows = [{"age": age} for age in range(-10, 11)]
        >>> model = TableRegressor().fit(rows, [50 + 2 * row["age"] for row in rows])
        >>> model.effects([{"age": 4}]).round(3).to_dict("records")
        [{'age': 8.0, 'rest': 50.0}]
        """
        with lock_of(self):
            encoding = self._fitted()
            rows = encoding.encode(self._read(X, warns=True))
            return reports.effects(encoding, rows, self.estimator_, index_of(X))

    @available_if(_estimator_has("predict_interval"))
    def predict_interval(self, X: Table, confidence: float = 0.95) -> Floats:
        """Encode rows, and return intervals. Only a `DriftRegressor` has any.

        Parameters
        ----------
        X : pandas, Polars or Arrow table, array, or list of mappings
            The rows.
        confidence : float in (0, 1), default=0.95
            The level of the intervals.

        Returns
        -------
        ends : ndarray of shape (n_samples, 2) or (n_samples, n_targets, 2)
            As from `DriftRegressor.predict_interval`.
        """
        with lock_of(self):
            rows, kept = _at_least_one(self._encode(self._read(X, warns=True)))
            return self.estimator_.predict_interval(rows, confidence)[kept]

    def score(
        self, X: Table, y: Table, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return R² on the rows that have a target.

        Parameters
        ----------
        X, y, sample_weight
            As in `partial_fit`.

        Returns
        -------
        score : float
            R², averaged over the targets.
        """
        predictions = self.predict(X)
        known = [one.kind for one in self._fitted().targets]
        values, _, weights, rows, _ = Targets.of(
            y, sample_weight, len(predictions), known
        )
        if not rows.any():
            raise ValueError(
                "There is nothing to score: no row has a target and a weight."
            )
        weights = None if weights is None else weights[rows]
        return float(r2_score(values[rows], predictions[rows], sample_weight=weights))

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Table:
        """Return the names of the estimator's features, in its order.

        Parameters
        ----------
        input_features : array-like of shape (n_columns,), optional
            Names for the input columns, in place of their own.

        Returns
        -------
        names : ndarray of str
            A number is named by its column, a level as in ``city=Rome``, and a knot as
            in ``age~40``.
        """
        with lock_of(self):
            encoding = self._fitted()
            prefix = "x" if encoding.is_array else ""
            own = [f"{prefix}{column.name}" for column in encoding.columns]
            names = parameter_names(Schema(len(own), own, ()), False, input_features)
            found = np.full(encoding.width, "<none>", object)
            for column, name in zip(encoding.columns, names, strict=True):
                for place, feature in column.features(name):
                    found[place] = feature
        return found

    @available_if(_estimator_has("coef_table"))
    def coef_table(
        self, confidence: float = 0.95, *, feature_names: ArrayLike | None = None
    ) -> "pd.DataFrame":
        """Return the estimator's table of coefficients, column by column.

        Without a penalty it is the classical table, unless rows were pooled, of which
        it warns. A gap among numbers then counts as zero, beside its indicator.

        Parameters
        ----------
        confidence : float in (0, 1), default=0.95
            The level of the intervals.
        feature_names : array-like of shape (n_columns,), optional
            Names for the input columns, in place of their own.

        Returns
        -------
        table : DataFrame
            As from `OHBKRegressor.coef_table`.
        """
        with lock_of(self):
            encoding = self._fitted()
            names = self.get_feature_names_out(feature_names)
            table = self.estimator_.coef_table(confidence, feature_names=names)
            places = [k for some in self.column_features_.values() for k in some]
            n_parameters = len(table) // np.size(self.estimator_.intercept_)
            if encoding.has_references:
                warn_of_pooled_rows(self.encoding_)
        rows = np.arange(len(table)).reshape(-1, n_parameters)
        return table.iloc[
            rows[:, [*places, *range(encoding.width, n_parameters)]].ravel()
        ]

    @property
    def encoding_(self) -> "pd.DataFrame":
        """What has become of each input column."""
        import pandas as pd  # slow to import

        with lock_of(self):
            columns = self._fitted().columns
            records = list(map(reports.description, columns))
        return pd.DataFrame(
            records, reports.names_as_index([one.name for one in columns])
        )

    @property
    def column_features_(self) -> dict[Hashable, list[int]]:
        """The positions of each input column's features."""
        with lock_of(self):
            return {
                column.name: [place for place, _ in column.features("")]
                for column in self._fitted().columns
            }

    @property
    def n_samples_seen_(self) -> int:
        """Rows learned so far."""
        with lock_of(self):
            self._fitted()
            return self.estimator_.n_samples_seen_

    @property
    def n_features_in_(self) -> int:
        """Number of input columns."""
        with lock_of(self):
            return len(self._fitted().columns)

    @property
    def feature_names_in_(self) -> Table:
        """Their names, if they are all strings."""
        with lock_of(self):
            names = [column.name for column in self._fitted().columns]
        if not all(isinstance(name, str) for name in names):
            raise AttributeError("This model's columns have no names that are strings.")
        return np.array(names, object)

    def __sklearn_is_fitted__(self) -> bool:
        return self._encoding is not None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.categorical = True
        return tags

    def _saved(self, attributes: Params) -> Params:
        attributes.pop("_events", None)
        return {"_encoding": self._encoding.save()} if self._encoding else {}

    def __setstate__(self, saved: Params) -> None:
        attributes = _saving.upgraded(saved, format_6.table)
        if attributes.get("_encoding"):
            encoding = attributes["_encoding"] = Encoding.load(attributes["_encoding"])
            width = attributes["estimator_"].n_features_in_
            require_intact(encoding.width == width, "the encoding")
        super().__setstate__(attributes)


def _at_least_one(X: Table) -> tuple[Table, slice]:
    """Return rows that an estimator takes, and which of its results to keep."""
    return X if X.shape[0] else np.zeros((1, X.shape[1])), slice(X.shape[0])
