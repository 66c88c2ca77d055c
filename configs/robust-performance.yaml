# The least worst-case gain from disturbances to (x, u) under every Delta of a given size.
plant:
  ring: {nodes: 10, seed: 420, spectral_radius: 3}
horizon: 30
locality: {hops: 2}
performance: {input: 50}
uncertainty: {criterion: linf, input: 1, size: 0.2}
algorithm: {method: robust-performance}
