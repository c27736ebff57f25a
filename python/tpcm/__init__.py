"""Conditional variable selection by the tower PCM test."""
