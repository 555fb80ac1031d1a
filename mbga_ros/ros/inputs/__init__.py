"""What the node listens to, and how it is queued."""
