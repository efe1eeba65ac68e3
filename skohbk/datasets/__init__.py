"""The Wisconsin breast cancer tables, and synthetic streams of measurements."""

from ._synthetic import stream_gaussian, stream_sphere, stream_uniform
from ._wisconsin import load_wdbc, stream_wdbc

__all__ = [
    "load_wdbc",
    "stream_gaussian",
    "stream_sphere",
    "stream_uniform",
    "stream_wdbc",
]
