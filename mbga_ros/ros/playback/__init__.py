"""Playing a bag to a node, and a node of one's own to play it to."""
