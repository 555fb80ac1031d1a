"""The parts of `mbga merge`: its inputs, its tasks, and where they run."""
