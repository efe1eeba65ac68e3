"""The version of the format in which models are pickled."""

from typing import Any

FORMAT_VERSION = 1


def stamped(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of an estimator's attributes, marked with the format version."""
    return {**attributes, "_format_version": FORMAT_VERSION}


def upgraded(saved: dict[str, Any]) -> dict[str, Any]:
    """Return saved attributes in the current format. Migrations belong here."""
    attributes = dict(saved)
    version = attributes.pop("_format_version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This model was saved in format version {version} by a newer skohbk; this "
            f"one reads versions up to {FORMAT_VERSION}. Upgrade skohbk to load it."
        )
    return attributes
