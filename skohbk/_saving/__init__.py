"""The format in which models are pickled: built-in types and arrays, with a version."""

from collections.abc import Callable

from .._base.types import Params

FORMAT_VERSION = 7

Migration = Callable[[Params, int], Params]  # from attributes, and their version


def stamped(attributes: Params) -> Params:
    """Return a copy of an estimator's attributes, marked with the format version."""
    return {**attributes, "_format_version": FORMAT_VERSION}


def upgraded(saved: Params, migrate: Migration) -> Params:
    """Return saved attributes in the current format."""
    attributes = dict(saved)
    version = attributes.pop("_format_version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This model was saved in format version {version} by a newer skohbk; this "
            f"one reads versions up to {FORMAT_VERSION}. Upgrade skohbk to load it."
        )
    return attributes if version == FORMAT_VERSION else migrate(attributes, version)
