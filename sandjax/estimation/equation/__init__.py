"""The estimating equation: each cluster's Mᵢ and uᵢ, and the root β̃(γ)."""
