"""Where the example designs are."""

from pathlib import Path


def examples_folder() -> Path:
    """Inside an installed package, and beside the package in a checkout."""
    package = Path(__file__).parent.parent
    return package / "examples" if (package / "examples").is_dir() else package.parent / "examples"
