"""The method: poses, tree, potentials, masses, solver and kernels."""
