"""Rigid registration for all callers: coarse to fine, fitness, observability, global search."""
