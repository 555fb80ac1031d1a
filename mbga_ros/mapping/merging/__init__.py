"""Joining the maps of several runs into one, with no guess of where they lie."""
