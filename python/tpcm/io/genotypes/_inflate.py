"""ISA-L's gzip and zlib where they are installed, since they are several times as fast as Python's own."""

__all__ = ["InflateError", "gzip", "zlib"]

try:
    from isal import igzip as gzip
    from isal import isal_zlib as zlib
except ImportError:
    import gzip  # type: ignore[no-redef]
    import zlib  # type: ignore[no-redef]

InflateError: type[Exception] = zlib.error  # type: ignore[assignment]
