"""Finding a mode that no input moves: a left eigenvector w of A with wᵀB = 0, and λ ≠ 0.

`support` narrows down, from the sparsity alone, the states on which w can be non-zero. `spectrum`
gives the eigenvalues of such a block of states, and `pbh` tests each and checks the mode that it
finds. `search` joins the three. A mode that no sensor sees is the same thing for (Aᵀ, Cᵀ).
"""
