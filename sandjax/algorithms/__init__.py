"""Sandwich regression as Young and Shah (2024) define it, in the order in which to read it.

    equation.py    uᵢ = ZᵀP⁻¹r and Mᵢ = ZᵀP⁻¹J, and the estimating equation ψ = Σuᵢ
    root.py        β̃(γ), the root of ψ, and its implicit derivative
    loss.py        Algorithm 1: dᵢ = (ΣM − Mᵢ)⁻¹uᵢ and L(γ) = Σ (cᵀdᵢ)²
    problem.py     the gradient and Hessian of L in γ, and the implicit derivative of γ̂
    jackknife.py   Algorithm 2: γ̂ and β̂ without each cluster, and their variance

`targets.py` gives the contrasts c, and `guard.py` is this library's own addition. Every sum over
clusters is weighted by ωᵢ, which is 1 unless a cluster is left out or the user has reweighted it.
"""
