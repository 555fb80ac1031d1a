"""What lies behind the atlas: submaps of map, the loops between them, and their refinement."""
