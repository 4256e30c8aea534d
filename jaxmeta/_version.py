"""The release, which the package's metadata and every file that it writes take from here."""

__version__ = "0.2.0"
RELEASE = f"jaxmeta {__version__}"
