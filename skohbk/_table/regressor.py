"""TableRegressor: parameters, calls and fitted attributes."""

import warnings
from collections.abc import Callable, Collection, Hashable
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if

from .. import _saving
from .._base.errors import not_fitted, require_intact
from .._base.parameters import is_count
from .._base.settings import MOST_EXACT_FEATURES
from .._base.types import Estimator, Floats, Params, Table
from .._base.undoing import Undo, all_or_nothing, attribute_restorer, lock_of
from .._data.checks import Schema
from .._drift import DriftRegressor
from .._estimator import model_of, settings_of
from .._model.inference import listing, parameter_names
from .._regressor import OHBKRegressor
from .._wrapper import Wrapper
from . import spelling
from .batches import RawRows, Targets, require_no_target
from .cells import VALUE, Cells
from .encoding import Column, Encoding

if TYPE_CHECKING:
    import pandas as pd


def _estimator_has(method: str) -> Callable[["TableRegressor"], bool]:
    return lambda table: hasattr(
        getattr(table, "estimator_", table._template()), method
    )


class TableRegressor(MultiOutputMixin, Wrapper):
    """Linear regression on raw tables, with categories, dates and gaps, in one pass.

    It encodes each batch as it comes, and adds features to its estimator as new levels
    and gaps turn up. Cells are judged by what they read as, and not by their chunk's
    type. A saved model holds the labels that it has seen.

    Parameters
    ----------
    estimator : OHBKRegressor or DriftRegressor, optional
        It is cloned. By default, ``OHBKRegressor(solver="ridge")``. If it has no
        penalty at the first batch, each category's first level is its reference.
    categorical : list of column names, default=()
        The columns whose numbers or dates are labels, such as postcodes; for an array,
        their positions. A column of the type ``category`` needs no mention.
    max_columns : int, default=1024
        The most features after encoding. A summary takes 4,096 at most.

    Attributes
    ----------
    estimator_ : OHBKRegressor or DriftRegressor
        The model of the encoded rows, whose features `get_feature_names_out` names.
    encoding_ : DataFrame
        A row for each input column: its ``kind``, which is "number", "date", "category"
        or "empty"; its counts of ``levels``, of ``gaps`` and of rows ``pooled`` as
        "other"; and any ``reference`` level.
    n_samples_seen_ : int
        Rows learned so far.
    n_features_in_ : int
        Number of input columns.
    feature_names_in_ : ndarray of shape (n_columns,)
        Their names, if they are all strings.

    Notes
    -----
    A column is of numbers, or of dates, if most cells of its first batch read so. Its
    other cells are labels, as gaps are, and each label gets an indicator. A date gives
    a trend in days, and a month, a weekday and an hour in UTC.

    Up to 100 levels of a column get features at first sight. Beyond that, a level
    counts as "other" until it has been seen twice, or more often as the room fills.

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
    _was_array: bool

    def __init__(
        self,
        estimator: OHBKRegressor | DriftRegressor | None = None,
        *,
        categorical: Collection[Hashable] = (),
        max_columns: int = 1024,
    ) -> None:
        self.estimator = estimator
        self.categorical = categorical
        self.max_columns = max_columns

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
        self._all_or_nothing("fit", X, y, sample_weight)
        return self

    def partial_fit(
        self, X: Table, y: Table, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Encode the next rows, and learn them. An empty batch changes nothing.

        Parameters
        ----------
        X : pandas, Polars or Arrow table, or array of numbers
            The rows. Columns are matched by name, in any order.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Their targets. A row that lacks any of them is skipped.
        sample_weight : array-like of shape (n_samples,), optional
            Weights for the estimator. Zero skips a row.

        Returns
        -------
        self : TableRegressor
            The updated estimator.
        """
        self._all_or_nothing("partial_fit", X, y, sample_weight)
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
        return self._all_or_nothing("predict_then_fit", X, y, sample_weight)

    def _all_or_nothing(self, method: str, X: Table, y: Table, weights: Table) -> Any:
        self._check_parameters()
        rows = RawRows.of(X)
        targets = Targets.of(y, weights, rows.n_rows)
        with lock_of(self):
            if targets.is_counted.any():
                known = (
                    self._encoding.columns if self._encoding and method != "fit" else []
                )
                new = rows.columns.keys() - {column.name for column in known}
                if new and not rows.is_array:
                    require_no_target(rows, new, y, targets)
                undos = [attribute_restorer(self)]
                return all_or_nothing(undos, self._learn, method, rows, targets, undos)
            if method == "fit":
                raise ValueError(
                    "No row has a target and a weight above zero, so nothing is fitted."
                )
            is_due = method == "predict_then_fit" and self._encoding
            return self.predict(X) if is_due else np.zeros(targets.values.shape)

    def _check_parameters(self) -> None:
        if not is_count(self.max_columns):
            raise ValueError(
                "The 'max_columns' parameter of TableRegressor must be an int >= 1. "
                f"Got {self.max_columns!r} instead."
            )
        if isinstance(self.categorical, str) or not isinstance(
            self.categorical, Collection
        ):
            raise ValueError(
                "The 'categorical' parameter of TableRegressor must be a list of "
                f"column names. Got {self.categorical!r} instead."
            )

    def _learn(
        self, method: str, rows: RawRows, targets: Targets, undos: list[Undo]
    ) -> Any:
        is_first = method == "fit" or self._encoding is None
        if is_first:
            self._start(rows)
        old = self._fitted()
        encoding = self._encoding = old.copy()
        all_cells = encoding.learn(
            self._in_order(rows), targets.is_counted, self._room()
        )
        self._warn_of_spellings(all_cells)
        if not is_first and encoding.width > old.width:
            undos.append(attribute_restorer(self.estimator_))
            self.estimator_.add_features(encoding.width - old.width)
        learn = getattr(self.estimator_, method)
        return learn(self._encode(all_cells), targets.as_given(), targets.weights)

    def _start(self, rows: RawRows) -> None:
        if not rows.columns:
            raise ValueError("X has no columns, while a minimum of 1 is required.")
        if unknown := [name for name in self.categorical if name not in rows.columns]:
            raise ValueError(
                f"categorical names {unknown}, but X has the columns {[*rows.columns]}."
            )
        self.estimator_ = self._new_estimator()
        regressor = self._regressor()
        settings = settings_of(regressor)
        has_penalty = settings.is_named_ridge or settings.alpha == "auto"
        has_penalty = bool(has_penalty or np.any(settings.alpha))
        is_least_squares = (
            regressor is self.estimator_ and settings.solvers.may_summarise
        )
        declared = set(self.categorical)
        self._was_array = rows.is_array
        self._encoding = Encoding(
            [
                Column(name, "category", True) if name in declared else Column(name)
                for name in rows.columns
            ],
            has_references=not has_penalty,
            lacks_constant=not settings.fit_intercept,
            fills_zero=is_least_squares and not has_penalty,
        )

    def _regressor(self) -> OHBKRegressor:
        """Return the innermost one, or its template if that has not learned yet."""
        inner = self.estimator_
        if isinstance(inner, DriftRegressor):
            return (
                inner.estimator_
                if hasattr(inner, "estimator_")
                else inner._new_estimator()
            )
        return inner

    def _room(self) -> int:
        regressor = self._regressor()
        model = model_of(regressor)
        if model.summariser if model else settings_of(regressor).solvers.must_summarise:
            return min(self.max_columns, MOST_EXACT_FEATURES)
        return self.max_columns

    def _warn_of_spellings(self, all_cells: list[Cells]) -> None:
        start = 0
        for column in self._fitted().columns:
            cells = all_cells[start]
            start += len(column.terms)
            for kind, words in spelling.remarks(column, cells):
                if kind not in column.remarks:
                    column.remarks += (kind,)
                    warnings.warn(words, stacklevel=6)

    def _fitted(self) -> Encoding:
        if self._encoding is None:
            raise not_fitted(self)
        return self._encoding

    def _in_order(self, rows: RawRows) -> list[Table]:
        names = [column.name for column in self._fitted().columns]
        if rows.is_array and hasattr(self, "feature_names_in_"):
            warnings.warn(
                "X does not have valid feature names, but TableRegressor was fitted "
                "with feature names. Its columns are matched by position.",
                stacklevel=2,
            )
        return rows.in_order(names, self._was_array)

    def _encode(self, all_cells: list[Cells]) -> Table:
        X = self._fitted().encode(all_cells)
        return X if get_tags(self.estimator_).input_tags.sparse else X.toarray()

    def _encoded(self, rows: RawRows) -> Table:
        return self._encode(self._fitted().read(self._in_order(rows)))

    def _ask(self, method: str, X: Table, **options: Any) -> Any:
        """Return what a method of the estimator gives for raw rows, or for none."""
        rows = RawRows.of(X)
        with lock_of(self):
            width = self._fitted().width
            ask = getattr(self.estimator_, method)
            if rows.n_rows:
                return ask(self._encoded(rows), **options)
            found = ask(np.zeros((1, width)), **options)
            return (
                tuple(one[:0] for one in found)
                if isinstance(found, tuple)
                else found[:0]
            )

    def predict(self, X: Table, return_std: bool = False) -> Table:
        """Encode rows, and return the estimator's predictions.

        A label that has no feature counts as "other" if its column has pooled rows, and
        else as an average level. A column's first gap counts as its mean.

        Parameters
        ----------
        X : pandas, Polars or Arrow table, or array of numbers
            The rows.
        return_std : bool, default=False
            Whether to return `y_std` too.

        Returns
        -------
        y : ndarray of shape (n_samples,) or (n_samples, n_targets)
            The predictions.
        y_std : ndarray of the same shape
            As from the estimator's ``predict``.
        """
        return self._ask("predict", X, return_std=return_std)

    @available_if(_estimator_has("predict_interval"))
    def predict_interval(self, X: Table, confidence: float = 0.95) -> Floats:
        """Encode rows, and return the estimator's intervals, if it has any.

        Parameters
        ----------
        X : pandas, Polars or Arrow table, or array of numbers
            The rows.
        confidence : float in (0, 1), default=0.95
            The level of the intervals.

        Returns
        -------
        ends : ndarray of shape (n_samples, 2) or (n_samples, n_targets, 2)
            As from `DriftRegressor.predict_interval`.
        """
        return self._ask("predict_interval", X, confidence=confidence)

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
        values, _, weights, rows = Targets.of(y, sample_weight, len(predictions))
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
            A number is named by its column, and a level as in ``city=Rome``.
        """
        with lock_of(self):
            places, names = features_of(self, input_features)
            found = np.full(self._fitted().width, "<none>", object)
        found[places] = names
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
            places, _ = features_of(self, feature_names)
            n_parameters = len(table) // np.size(self.estimator_.intercept_)
            warn_of_pooled_rows(self)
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
        records = []
        for column in columns:
            own = column.terms[0]
            references = [label for label in own.references if label != VALUE]
            records.append(
                {
                    "kind": column.kind or ("category" if own.levels else "empty"),
                    "levels": sum(len(term.levels) for term in column.terms),
                    "gaps": own.n_gaps,
                    "pooled": sum(term.n_pooled for term in column.terms),
                    "reference": str(references[0]) if references else "",
                }
            )
        index = pd.Index(
            [one.name for one in columns], name="column", tupleize_cols=False
        )
        return pd.DataFrame(records, index)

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
        return tags

    def _saved(self, attributes: Params) -> Params:
        return {"_encoding": self._encoding.save()} if self._encoding else {}

    def __setstate__(self, saved: Params) -> None:
        attributes = _saving.upgraded(saved, _saving.unchanged)
        if attributes.get("_encoding"):
            encoding = attributes["_encoding"] = Encoding.load(attributes["_encoding"])
            width = attributes["estimator_"].n_features_in_
            require_intact(encoding.width == width, "the encoding")
        super().__setstate__(attributes)


def features_of(table: TableRegressor, given: Table) -> tuple[list[int], list[str]]:
    """Return the places and names of the features, in the order of `coef_table`."""
    encoding = table._fitted()
    names = [
        f"x{one.name}" if table._was_array else str(one.name)
        for one in encoding.columns
    ]
    return encoding.features(
        parameter_names(Schema(len(names), names, ()), False, given)
    )


def warn_of_pooled_rows(table: TableRegressor) -> None:
    """Say that a table of coefficients without a penalty is not the classical one."""
    encoding = table._fitted()
    pooled = [
        str(one.name) for one in encoding.columns if any(t.n_pooled for t in one.terms)
    ]
    if pooled and encoding.has_references:
        warnings.warn(
            f'Some rows of the columns {listing(pooled)} were learned as "other", '
            "since there were over 100 levels or too little room. So the table is not "
            "that of one indicator for each level. Drop such columns, or merge levels.",
            stacklevel=3,
        )


def as_learned(
    table: TableRegressor, X: Table, y: Table, sample_weight: Table
) -> tuple[Table, Table, Floats | None]:
    """Return rows, targets and weights as the estimator has had them."""
    if any(term.n_moved for term in table._fitted().terms):
        raise ValueError(
            'Some rows were learned as "other" before their level got a feature, so a '
            "second pass cannot repeat them. Merge rare levels, or use fit."
        )
    rows = RawRows.of(X)
    targets = Targets.of(y, sample_weight, rows.n_rows)
    with lock_of(table):
        return table._encoded(rows), targets.as_given(), targets.weights


def estimator_of(model: Estimator) -> Estimator:
    """Return the model of a fitted table's encoded rows, or else the model itself."""
    return (
        getattr(model, "estimator_", model)
        if isinstance(model, TableRegressor)
        else model
    )
