"""The measurements of `swipt speed`, and the CVXPY model that the solver is compared with."""
