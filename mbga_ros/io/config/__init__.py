"""Parameter files and saved mounts."""
