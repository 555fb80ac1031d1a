"""Point clouds in files and in messages."""
