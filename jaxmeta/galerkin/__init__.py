"""The spectral-domain method of moments, on a reduced basis.

The current on each sheet is expanded in basis functions J_p, and tested with the same ones (Galerkin's
method). The periodic Green's function is a sum over Floquet harmonics h, so that

    Z_pq = Σ_h Σ_pol conj(J̃_p · e_h) z_h (J̃_q · e_h),    z_h = 1 / (Y_left + Y_right).

A solve has five stages. The first and the last are in `jaxmeta.solver`, and the others are here.

1. Describe: a stack and its points become a `problem.Problem`, with training points.
2. `discretize`: outlines become Chebyshev or Rao-Wilton-Glisson bases.
3. `fill`: a basis becomes the affine operator Z = Σ_j z_j M_j, whose tables M_j hold no layers.
4. `reduce`: a greedy search finds the few combinations of the basis that the training points need, on
   finer and finer bases until the answers stop moving. The result is a `model.ReducedModel`.
5. Evaluate: the reduced model gives S at any number of points, in NumPy or JAX.

`geometry` carries a reduced model to other outlines. Throughout, lengths are in units of the longer
period and impedances in units of η₀. κ is the incident wave's transverse wavevector, G is a vector of the
reciprocal lattice, and a harmonic has k = G + κ. A *point* is one stack, frequency and angle, and is the
last axis of an array.
"""
