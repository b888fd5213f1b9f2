"""The release number, which saved results record."""

__version__ = "0.4.0"
