plant: {ring: {nodes: 4, seed: 420, spectral_radius: 1.5}}
feedback: output
horizon: 4
locality: {hops: 2}
uncertainty: {criterion: nu, input: 1}
algorithm: {method: nominal}
