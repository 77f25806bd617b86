"""What γ is chosen to minimise: the sandwich loss of the paper's Algorithm 1, and its rivals."""
