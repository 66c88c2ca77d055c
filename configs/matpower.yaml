# A power grid's swing equations; use your own with --set plant.matpower.file=CASE.m.
plant:
  matpower:
    file: example:two_areas.m  # comes with the package; other paths start at this file's folder
    time_step: 0.2
    damping: 1
horizon: 15
locality: {hops: 2}
uncertainty: {criterion: nu, input: 1}  # Delta reads z = x + B u
algorithm: {method: minimize}
