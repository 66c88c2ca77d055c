"""The Φ step for coupled columns, by ADMM between the columns of Φ and its rows.

The *column side* minimises the H2 cost over achievable columns. The *row side* enforces whatever
spans several columns, each as one of the `terms`. `splitting` is one round, `iteration` the loop,
`refutation` the proof of infeasibility, and `coupled` puts them together.
"""
