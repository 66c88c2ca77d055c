# A ring that is equally hard at every size; try --set plant.tiled_ring.nodes=100000.
plant:
  tiled_ring: {nodes: 1000, jitter: 0.05, seed: 1}
horizon: 30
locality: {hops: 2}
performance: {input: 50}
uncertainty: {criterion: nu, input: 1}
algorithm: {method: minimize, beta_max: 2.8}
