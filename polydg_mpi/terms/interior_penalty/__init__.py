"""The interior-penalty form of −∇·(a∇u), with weighted averages. Each of its four terms has a file:

    Σ_K ∫_K a∇u·∇v                 stiffness.py
    − Σ_F ∫_F {a∇u}·n [v]          consistency.py
    + θ Σ_F ∫_F {a∇v}·n [u]        symmetry.py
    + Σ_F ∫_F σ [u] [v]            jump_penalty.py, with σ from penalty_parameter.py

F runs over the interior and Dirichlet faces; traces.py defines the jump [·] and the average {·}. On polytopes,
lifting.py adds a term that lets σ be small.

Arnold, SIAM J. Numer. Anal. 19 (1982). The weights are those of SWIP: Ern, Stephansen and Zunino, IMA J. Numer.
Anal. 29 (2009). For polytopes, see Cangiani, Dong, Georgoulis and Houston, hp-Version Discontinuous Galerkin Methods
on Polygonal and Polyhedral Meshes (2017).
"""
