"""Pool the rows of two models."""

from ._model import Model
from ._settings import Settings


def merged(first: Model | None, later: Model, settings: Settings) -> Model:
    """Return a new model with these settings, of the rows of both."""
    summary = later.settled().summarised("merge").summary
    first = first.configured(settings) if first else Model.start(later.schema, settings)
    first.summarised("merge")
    ours = first.schema._asdict() | vars(settings)
    theirs = later.schema._asdict() | vars(later.settings)
    names = ["n_features", "feature_names", "target_shape"]
    names += ["fit_intercept", "halflife", "loss", "epsilon"]
    if first.schema.n_targets > 1 and ours["target_names"] and theirs["target_names"]:
        names.append("target_names")
    for name in names:
        if ours[name] != theirs[name]:
            raise ValueError(
                f"These models cannot be merged: {name} is {ours[name]!r} in this one, "
                f"and {theirs[name]!r} in the other."
            )
    settings.require_alphas_for(first.schema.n_targets)
    return first.with_later_rows(summary)
