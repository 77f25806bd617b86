"""Standard errors: the jackknife of the paper's Algorithm 2, and the sandwiches at a fixed γ."""
