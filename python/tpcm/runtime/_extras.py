"""Other packages: their versions, and imports of the optional ones."""

import importlib
from importlib import metadata
from types import ModuleType


def version_of(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or name the extra that provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.split('.')[0]}, which could not be imported ({error}). "
            f"Install tpcm with its '{extra}' extra: pip install \"tpcm[{extra}]\""
        ) from error
