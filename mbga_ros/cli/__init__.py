"""The `mbga` command."""
