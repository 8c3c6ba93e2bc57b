"""The default method, which chooses an algorithm, λ and σ from the data. It is not in the paper.

Its terms, which docs/mathematics.md explains in full:

- A proposal is one algorithm, and the table is the list `PROPOSALS`, which is tried in order.
- An offer is a proposal's result, and its risk is its score: the estimated prediction error.
- The last check is the test of an offer's residual that lets a sample skip the other proposals.
- The first try is approximate message passing, which on a random matrix runs before the table.
- The search is stepwise selection of a support, and the path is the Lasso's regularisation path.
- The violation is the largest entry of the smallest subgradient, so 0 at a stationary point.
"""
