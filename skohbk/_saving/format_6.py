"""Bring a table of format 6 to the current one. It reads its columns as it did."""

from .._base.types import Params

_VALUE = ("value",)
_KINDS: dict[str, Params] = {
    "category": {"type": "Category", "spelling": {}},
    "number": {"type": "Number", "spelling": {"is_plain": True}},
    "date": {"type": "Date", "spelling": {"is_plain": True, "zone": "UTC"}},
}
_OF_TERM = "part", "places", "counts", "sightings", "n_gaps", "n_moved"


def table(attributes: Params, version: int) -> Params:
    """Migrate a TableRegressor, which came with format 6."""
    attributes = {"curves": False} | attributes
    if saved := attributes.get("_encoding"):
        attributes["_encoding"] = saved | {
            "columns": list(map(_column, saved["columns"])),
            "targets": [],
            "is_classical": True,
            "has_curves": False,
            "is_array": attributes.pop("_was_array"),
        }
    return attributes


def _column(saved: Params) -> Params:
    own = saved["terms"][0]
    slope = None
    if saved["kind"] in ("number", "date"):
        slope = {name: own[name] for name in ("mean", "centre", "fill")}
        slope |= {
            "place": own["value_place"],
            "count": dict(own["counts"]).get(_VALUE, 0),
        }
    return saved | {
        "kind": _KINDS.get(saved["kind"]),
        "terms": [{name: term[name] for name in _OF_TERM} for term in saved["terms"]],
        "trusts_all": True,
        "span": {"first": ()},
        "slope": slope,
        "curve": None,
    }
