"""Bags, files and messages, to and from plain records."""
