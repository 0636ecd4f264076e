"""The form of linear elasticity, −∇·σ(u), with σ(u) = 2μ ε(u) + λ (∇·u) I.

It is the second form of Bassi and Rebay, for the moduli C of μ and λ₀ = min(λ, 3μ):

    Σ_K ∫_K C ε(u):ε(v)  +  Σ_K Σ_F ∫_K C (η_KF R_KF[u]:R_KF[v] − R_KF[u]:ε(v) − ε(u):R_KF[v])  +  Σ_F ∫_F σ [u]·[v].

The lifting R_KF[u] is the tensor of degree p − 1 with ∫_K R:q = ∫_F w_K [u]·q n for all such q. So its products with ε
are the usual −∫_F {σ(v)n}·[u] and their transposes. With the η of interior_penalty/lifting.py the form is positive on
any mesh; with η = 0 and a large σ it is the interior-penalty form.

Any such form locks as λ grows. So the *excess* Λ = λ − λ₀ acts on the discrete divergence alone, of degree p − 1:

    ∫ Λ D(u) D(v),    D(u) = ∇·u − Σ_F tr R_KF[u].

Lew, Neff, Sulsky and Ortiz, Appl. Math. Res. Express 2004; Di Pietro and Ern, Mathematical Aspects of Discontinuous
Galerkin Methods (2012), section 6.1.

A displacement is an array (element, mode · axis), interleaved as in solvers/interleaving.py. A strain or a stress is
(element, axis, axis, strain mode), where the *strain modes* are those of degree p − 1.
"""
