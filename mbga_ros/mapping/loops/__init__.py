"""What lies behind the atlas: pieces of map, the loops between them, and their refinement."""
