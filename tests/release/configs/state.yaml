plant: {ring: {nodes: 4, seed: 420, spectral_radius: 3}}
horizon: 3
locality: {hops: 1}
performance: {input: 50}
uncertainty: {criterion: linf, input: 1, size: 0.05}
algorithm: {method: minimize, beta_step: 0.2}
