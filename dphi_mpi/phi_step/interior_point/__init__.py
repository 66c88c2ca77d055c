"""The Φ step by an interior-point method, where the columns are tied only by the bound's sums.

`step` chooses the sums to impose and judges the result, `newton` is the method itself, and `prices`
solves its one system of equations that spans the ranks.
"""
