plant: {ring: {nodes: 6, seed: 420, spectral_radius: 1.2}}
horizon: 3
locality: {hops: 1, containment: approximate}
performance: {input: 5}
uncertainty: {criterion: l1, input: 1, size: 0.05}
algorithm: {method: nominal}
