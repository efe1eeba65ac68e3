"""The errors and warnings that several modules share."""

import warnings
from collections.abc import Sequence
from contextvars import Context, ContextVar, copy_context

import numpy as np
from scipy.linalg import LinAlgWarning
from sklearn.exceptions import NotFittedError

from .types import LARGEST_SQUARE, SMALLEST_SQUARE, Floats

# True while a `DriftRegressor` learns. Unlike a warnings filter, it is for one thread.
EXPECTS_ORDERED_ROWS = ContextVar("expects_ordered_rows", default=False)
# True while `MomentumSearchCV` fits a candidate. It has a warning of its own.
IS_CANDIDATE = ContextVar("is_candidate", default=False)


def context_with(flag: ContextVar[bool]) -> Context:
    """Return a context in which a flag is set. Ctrl-C could prevent resetting it."""
    context = copy_context()
    context.run(flag.set, True)
    return context


class DivergenceError(ValueError):
    """The iterate is growing without bound: the momentum is too large for the rows.

    The call that raises it leaves the model as it was.

    Examples
    --------
    >>> from skohbk import DivergenceError, OHBKRegressor
    >>> from skohbk.datasets import stream_gaussian
    >>> X, y = next(stream_gaussian([1.0] * 20, batch_size=1500, random_state=0))
    >>> try:
    ...     OHBKRegressor(beta=0.6).partial_fit(X, y)
    ... except DivergenceError as error:
    ...     print(str(error)[:39])
    The iteration is diverging with beta=0.
    """

    __module__ = "skohbk"


def diverging(beta: float | str, relaxation: float) -> DivergenceError:
    """Return the error for a run whose residuals exceed any stable run's."""
    return DivergenceError(
        f"The iteration is diverging with beta={beta} and relaxation={relaxation}. "
        "Lower beta or relaxation: relaxation / (1 - beta) must stay below about 2, "
        "and lower still if similar rows arrive together. The model is unchanged."
    )


class RangeError(ValueError):
    """Double precision cannot square the data.

    Kernels raise it for NaN and infinity too. Their callers then look for those.
    """

    def __str__(self) -> str:
        return (
            "X or y is too large or too small for double precision: the norm of a "
            "non-zero row, and the size of y relative to it, must lie between "
            f"{SMALLEST_SQUARE**0.5:.0e} and {LARGEST_SQUARE**0.5:.0e}. Rescale the "
            "data."
        )


class NoSummaryError(ValueError, AttributeError):
    """A model lacks the summary. As with ``NotFittedError``, ``hasattr`` says False."""

    def __str__(self) -> str:
        return (
            f"{self.args[0]} needs the summary of all the rows, and this model has "
            'none. Learn from the first row on with solver="exact" or "ridge", '
            "which keep one for up to 4,096 features, and do not assign to coef_ or "
            "intercept_."
        )


class ReadingError(ValueError, AttributeError):
    """`RobustErrors` has not read the rows that it needs. ``hasattr`` says False."""


def not_fitted(estimator: object) -> NotFittedError:
    """Return the error for reading an estimator that has had no rows."""
    return NotFittedError(
        f"This {type(estimator).__name__} instance is not fitted yet. Call 'fit' or "
        "'partial_fit' first."
    )


def require_intact(holds: object, what: str) -> None:
    """Refuse a saved model that could send a kernel outside its arrays."""
    if not holds:
        raise ValueError(f"The saved model is damaged: {what} does not fit the rest.")


def require_finite(
    values: Floats, name: str, row: int | None = None, columns: Sequence[object] = ()
) -> None:
    """Raise a ValueError that says whether `values` holds NaN or infinity.

    If they are one `row` of a frame, `columns` has a label for each.
    """
    finite = np.isfinite(values)
    if finite.all():
        return
    first = int(finite.argmin())
    found = "NaN" if np.isnan(np.ravel(values)[first]) else "infinity"
    place = "" if row is None else f" in row {row}"
    place += f", column {columns[first]!r}" if len(columns) else ""
    raise ValueError(
        f"Input {name} contains {found}{place}. Drop or impute such values first."
    )


def warn_of_unused_beta(beta: float | str, solver: str) -> None:
    """Say that `fit` has not used the momentum that it was given."""
    if not IS_CANDIDATE.get():
        warnings.warn(
            f'beta makes no difference to this fit. With solver="auto", the "{solver}" '
            f"solver has answered, and only the paper's step uses beta={beta!r}. To "
            'use that step, pass solver="ohbk".',
            stacklevel=4,
        )


def warn_of_ordered_rows() -> None:
    """Say that the scaled solver may be far from least squares, and what to do."""
    if EXPECTS_ORDERED_ROWS.get():
        return
    warnings.warn(
        "Each target is much like the last, as in rows that are sorted or that wander "
        "slowly. That can cost one pass of the scaled solver most of its accuracy. "
        'Shuffle the rows, or use solver="ridge" (up to 4,096 features) or fit. If the '
        "signal really drifts, use DriftRegressor, or set halflife. "
        'solver="scaled" silences this.',
        stacklevel=2,
    )


def warn_of_correlated_rows(can_summarise: bool) -> None:
    """Say that no step in O(features) suits these rows, and what does."""
    if EXPECTS_ORDERED_ROWS.get():
        return
    remedy = "Shuffle the rows and make several passes, or use fit with an alpha."
    if can_summarise:
        remedy = 'solver="ridge" is blind to both, at O(features²) a row.'
    warnings.warn(
        "The columns are strongly correlated, or each row is much like the last. One "
        f"pass of steps can then fall far short of a ridge regression. {remedy} "
        'solver="scaled" silences this.',
        stacklevel=2,
    )


def warn_of_unresolved(names: Sequence[object], halflife: float | None) -> None:
    """Say that the summary has lost what tells some columns apart, and why."""
    remedy = (
        "Pass the differences as columns, centre a variable before taking its powers, "
        "or use fit."
    )
    if halflife:
        remedy = (
            f"If they differed in earlier rows, halflife={halflife:g} has forgotten "
            "those: use a longer one, or a small alpha. Otherwise, pass the "
            "differences as columns, or centre a variable before taking its powers."
        )
    warnings.warn(
        f"The columns {names} agree with a combination of each other to about seven "
        "digits, but not exactly. One pass cannot tell them apart, and loses what "
        f"their differences say about y. {remedy}",
        LinAlgWarning,
        stacklevel=2,
    )


def warn_of_missing_summary() -> None:
    """Say why a model that is asked to be exact is not."""
    warnings.warn(
        "The exact solver needs a summary of the whole stream, but this model has "
        "learned from rows that no summary holds. It keeps what they taught, and goes "
        "on without one: exact_ stays False. To start afresh, call fit, or clone it.",
        stacklevel=2,
    )
