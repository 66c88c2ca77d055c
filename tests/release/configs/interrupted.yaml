plant: {ring: {nodes: 6, seed: 420, spectral_radius: 3}}
horizon: 4
locality: {hops: 2}
performance: {input: 50}
uncertainty: {criterion: nu, input: 1}
algorithm: {method: minimize, beta_step: 0.002}
