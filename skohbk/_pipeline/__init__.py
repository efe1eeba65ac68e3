"""The pipeline that learns batch by batch. Pickles name this module."""

from .pipeline import StreamingPipeline

__all__ = ["StreamingPipeline"]
