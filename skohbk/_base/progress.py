"""Optional progress bars."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def progress_bar(
    show: Any, label: str, total: int | None, unit: str = "row", delay: float = 0.0
) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a bar on standard error, or does nothing."""
    if not show:
        yield lambda amount: None
        return
    from tqdm import tqdm  # slow to import, and mostly unused

    with tqdm(
        desc=label, total=total, unit=unit, unit_scale=unit == "row", delay=delay
    ) as bar:
        yield bar.update
        bar.total = bar.n  # stopping early is success
