"""Saved maps: our own file, and other programs'."""
