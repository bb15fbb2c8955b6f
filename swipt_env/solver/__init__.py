"""The optimal precoders for one frame.

S_i is the transmit covariance of data user i, and A_i = μ I - Σ_j λ_j H_j^H H_j in its null space,
as in the paper's Theorem 1.

1. Householder reflections find the null spaces, one user at a time. Each has a part that all users
   share and a small private part. Linearly dependent channels give each user a whole basis, which
   is slower. A component below 1e-12 of an antenna's channel power counts as zero, so a
   rank-deficient channel stays so after rounding to complex64.
2. If weighted water-filling meets the targets, it is the optimum.
3. Otherwise Newton's method minimises the dual, scaled so that the budget, each target and the
   water-filling value are 1. The barrier t log det S_i makes it smooth. t falls near each minimum,
   and rises again if progress stalls.
4. Each evaluation applies Theorem 1, with a Cholesky factor of A_i in place of its square root. The
   shared directions are factored once, without those that no harvester receives.
5. A last Newton step, to t = 0, is applied to the covariances. It meets the constraints up to
   rounding even where A_i is singular, removes the barrier's power from unused modes, and keeps any
   energy beam.

With μ = 1 and no rates, the same loop minimises the power. That solves a frame without data users,
and finds the factor for relaxing targets. A rate cap makes its user's weight one more variable.

Infeasibility is proved by the paper's eigenvalue test for one harvester, or by multipliers with μ P
< Σ_j λ_j Q_j for which every A_i is positive definite.

A scheduler's search keeps one group's null spaces, and updates them when a user joins or leaves. It
forms no Gram matrix, which would square the condition number. A warm-started solve has the same
guarantees, so it can change a choice only between candidates that agree to about 1e-6.

`method="ellipsoid"` is the paper's algorithm. It supports neither relaxing nor rate caps. Theorem 1
cannot express an energy beam, so that method reports "unconverged" where the optimum needs one.

The tests' CVXPY model has full n_tx × n_tx variables, and shares no null-space code with the
solver. It states zero interference as H_k S_i = 0, which is equivalent for S_i ⪰ 0. In the paper's
form, a conic solver's residual of ε raises the rate by about √ε.
"""
