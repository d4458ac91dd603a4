"""The release, which any module may import."""

__version__ = "1.0.0"
