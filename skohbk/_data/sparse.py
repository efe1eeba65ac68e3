"""Refuse sparse indices that would lead a kernel, or SciPy, outside the arrays."""

from .._base.jit import kernel
from .._base.types import Indices, Table
from .block import native


def require_valid_indices(X: Table) -> bool:
    """Check a sparse matrix; tell whether its indices are sorted and distinct."""
    is_inside = True
    is_canonical = False
    if X.format == "coo":
        for places, length in zip((X.row, X.col), X.shape, strict=True):
            is_inside &= places.shape == X.data.shape
            is_inside &= ((places >= 0) & (places < length)).all()
    elif hasattr(X, "indptr"):
        height, width = X.blocksize if X.format == "bsr" else (1, 1)
        shape = X.shape[0] // height, X.shape[1] // width
        count, length = shape[::-1] if X.format == "csc" else shape
        indices = native(X.indices)
        indptr = native(X.indptr)
        if not (
            indptr.shape == (count + 1,)
            and indices.shape == X.data.shape[:1]
            and indptr.dtype.kind == indices.dtype.kind == "i"
            and _are_in_order(indptr, indices)
        ):
            raise ValueError(
                "The sparse X is malformed: its indptr does not fit its shape and data."
            )
        is_inside, is_canonical = _inspect(indices, indptr, int(length))
    if not is_inside:
        raise ValueError(
            f"The sparse X has a row or column index outside its shape, {X.shape}."
        )
    return is_canonical


@kernel
def _are_in_order(indptr: Indices, indices: Indices) -> bool:
    """Tell whether the rows follow each other within the `indices`."""
    falls = 0
    for i in range(indptr.size - 1):
        falls += indptr[i + 1] < indptr[i]
    return falls == 0 and indptr[0] >= 0 and indptr[-1] <= indices.size


@kernel
def _inspect(indices: Indices, indptr: Indices, length: int) -> tuple[bool, bool]:
    """Tell whether all indices lie below `length`, and whether each row's rise."""
    outside = falls = 0
    for i in range(indptr.size - 1):
        row = indices[indptr[i] : indptr[i + 1]]
        for k in range(row.size):
            outside += int((row[k] < 0) | (row[k] >= length))
        for k in range(1, row.size):
            falls += row[k] <= row[k - 1]
    return outside == 0, falls == 0
