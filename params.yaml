# One section an experiment. The paper gives no values for these, so they are ours.
# A notebook's `parameters` cell lists the keys that its section may hold.
# noise_ratio is the noise scale as a multiple of the neutral one: see docs/method.md.

gp_samples:
  nodes: 121
  nu: 2.5
  length_scale: 1.0
  variance: 1.0
  samples: 10
  seed: 0

bvp_1d:
  iterations: 2000
  agents: 100
  alpha: 3.0e+5
  lam: 1.0
  tau: 0.8
  norm: L2
  start_scale: 1.0
  noise_ratio: 1.1
  seed: 0

poisson:
  iterations: 1500
  agents: 100
  alpha: 3.0e+4
  lam: 1.0
  tau: 0.8
  norm: L2
  start_scale: 1.0
  noise_ratio: 1.0
  seed: 0
  pinned_iterations: 600
  pinned_alpha: 1.0e+3

nonlinear_poisson:
  iterations: 1500
  agents: 100
  alpha: 3.0e+4
  lam: 1.0
  tau: 0.8
  norm: L2
  start_scale: 1.0
  noise_ratio: 1.0
  seed: 0

noise:
  iterations: 400
  agents: 100
  alpha: 3.0e+4
  lam: 1.0
  tau: 0.8
  noise_ratios: [0.6, 0.8, 1.0, 1.2, 1.5]
  seeds: [0, 1, 2, 3, 4]
  poisson_nodes: 12

shepherd:
  seeds: [0, 1, 2, 3, 4]
  cbo:  # a change here repeats all the long runs
    iterations: 3000
    agents: 100
    alpha: 0.01
    lam: 1.0
    tau: 1.3
    length_scale: 1.0
    start_scale: 5.0
    noise_ratio: 1.003  # the noise scale, as a multiple of the neutral one

gallery:
  initial_value:
    seed: 0
  robin:
    seed: 0
  periodic:
    seed: 0
  l_shape:
    seed: 0
  hanging_chain:
    seed: 0
  obstacle:
    seed: 0
  bryson_denham:
    seed: 0
  pde_control:
    seed: 0
    max_evals: 200000  # the solver's default
