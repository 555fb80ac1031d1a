"""`align`: the paper's job, for any point sets."""
