"""The search for γ: its starts, Newton's method, optax, and cross-fitting."""
