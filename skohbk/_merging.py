"""Pool the rows of two models."""

from ._model import Model
from ._settings import Settings

# These decide what the rows of a summary mean.
_MUST_AGREE = (
    "n_features feature_names target_shape fit_intercept halflife loss epsilon"
)


def merged(first: Model | None, later: Model, settings: Settings) -> Model:
    """Return a new model with these settings, of the rows of both."""
    summary = later.settled().summarised("merge").summary
    first = first.configured(settings) if first else Model.start(later.schema, settings)
    ours = first.schema._asdict() | vars(settings)
    theirs = later.schema._asdict() | vars(later.settings)
    for name in _MUST_AGREE.split():
        if ours[name] != theirs[name]:
            raise ValueError(
                f"These models cannot be merged: {name} is {ours[name]!r} in this one, "
                f"and {theirs[name]!r} in the other."
            )
    first.schema.check_targets("the model to merge into", later.schema)
    settings.require_suited(first.schema.n_targets)
    return first.with_later_rows(summary)
