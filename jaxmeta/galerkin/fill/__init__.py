"""The third stage: the affine operator Z = Σ_j z_j(stack, ω, κ) M_j on a whole basis.

Its tables M_j are never formed. The operator is applied to a few currents, or projected on them.
"""
