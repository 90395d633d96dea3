"""The release's version."""

VERSION = "0.1.0"
__version__ = VERSION
