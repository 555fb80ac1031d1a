"""The files that a command leaves behind."""
