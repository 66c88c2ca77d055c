plant: {ring: {nodes: 6, seed: 420, spectral_radius: 1.2}}
feedback: output
horizon: 3
locality: {hops: 1, containment: approximate}
uncertainty: {criterion: linf, input: 1}
algorithm: {method: nominal}
