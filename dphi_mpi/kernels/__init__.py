"""The numerical work of one rank, compiled with numba: arrays in, arrays out, and no MPI.

Start with `layout`, which defines the data. `reduction` turns a patch's achievability constraints
into a small state-space model, and `riccati` solves linear-quadratic problems on such models.
`bounded` (with `interior` and `condense`) and `projector` build the two column solvers on that.
`costates` and `duality` judge a model's answers on the plant's own data.
`lanes` and `batch` let them solve eight columns at once. `splitting` and `anderson` serve ADMM, and
`scaling` serves the D step. `truncated` and `windows` serve approximate containment, and
`signal_flow` the verifier alone. `compiler` marks the kernels, and `toolchain` builds them.
"""
