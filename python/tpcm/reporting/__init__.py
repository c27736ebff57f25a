"""The report: one HTML file that opens offline."""

from tpcm.reporting._html import report

__all__ = ["report"]
