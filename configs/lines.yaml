# A power grid whose lines have uncertain stiffness; the margin is a relative error per line.
plant:
  matpower: {file: "example:two_areas.m"}
horizon: 15
locality: {hops: 2}
uncertainty: {criterion: l1, channels: lines}
algorithm: {method: minimize, beta_max: 0.25}
