"""The parameters that shape what a model learns, once they have been checked."""

from dataclasses import dataclass
from typing import Literal

from .._types import Floats

Switch = bool | Literal["auto"]
Beta = float | Literal["adaptive"]

# Up to this width a summary costs about what scaling the rows for SGD does.
AUTO_EXACT_FEATURES = 256
# Here it takes 134 MB, and many seconds to solve.
MOST_EXACT_FEATURES = 4096


@dataclass(frozen=True)
class Settings:
    """Those of `OHBKRegressor`."""

    beta: Beta
    relaxation: float
    fit_intercept: bool
    precondition: Switch = False
    average: Switch = False
    exact: Switch = "auto"
    alpha: float = 0.0
    halflife: float | None = None

    def keeps_summary(self, n_features: int) -> bool:
        """Tell whether a model of this width is to keep a summary."""
        if self.exact == "auto":
            guarded = self.precondition and self.average
            return bool(guarded) and n_features <= AUTO_EXACT_FEATURES
        if self.exact and n_features > MOST_EXACT_FEATURES:
            raise ValueError(
                f"exact=True takes up to {MOST_EXACT_FEATURES} features, but X has "
                f'{n_features}: its memory is their square. Use exact="auto" or False.'
            )
        return self.exact

    def scales_columns(self, is_wide: bool) -> bool:
        """Tell whether a fit may scale; a wide one would lose its minimum norm."""
        if self.alpha or self.precondition is True:  # with alpha the solution is unique
            return True
        return self.precondition == "auto" and not is_wide

    def as_measured(self, products: Floats) -> Floats:
        """Return the targets that rows with these products with the signal have."""
        return products

    @property
    def has_safeguards(self) -> bool:
        """Whether the step may be preconditioned or averaged."""
        return bool(self.precondition or self.average)

    @property
    def is_regularised(self) -> bool:
        """Whether the goal differs from a plain fit to all the rows."""
        return bool(self.alpha or self.halflife)


@dataclass(frozen=True, kw_only=True)
class RecoverySettings(Settings):
    """Those of `OHBKRecovery`. Bounds are bytes of doubles, so that == works."""

    beta: float
    quantile: float | None
    l1: float
    lower: bytes
    upper: bytes
    magnitudes: bool
    smoothing: float

    def as_measured(self, products: Floats) -> Floats:
        """Return the targets that rows with these products with the signal have."""
        return abs(products) if self.magnitudes else products
