"""The version of the format in which models are pickled."""

from collections.abc import Callable
from typing import Any

FORMAT_VERSION = 2

Attributes = dict[str, Any]


def stamped(attributes: Attributes) -> Attributes:
    """Return a copy of an estimator's attributes, marked with the format version."""
    return {**attributes, "_format_version": FORMAT_VERSION}


def upgraded(
    saved: Attributes, from_format_1: Callable[[Attributes], Attributes] = dict
) -> Attributes:
    """Return saved attributes in the current format."""
    attributes = dict(saved)
    version = attributes.pop("_format_version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This model was saved in format version {version} by a newer skohbk; this "
            f"one reads versions up to {FORMAT_VERSION}. Upgrade skohbk to load it."
        )
    return from_format_1(attributes) if version == 1 else attributes
