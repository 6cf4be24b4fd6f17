# The search behind the peers' settings in params.yaml; tuning.csv holds every trial.
# Each line of a plan is a grid. The best settings so far are carried from one line to the next.
# The seeds are not those of the comparison.
# CBXpy's PSO drifts away from the consensus at a positive lamda, so it is given a negative one.

stirred_tank: &several_minima
  seeds: [100, 101]
  budget: 30000
  plans:
    cbxpy:
      - {modes: [null, 6, 16], scale: [1, 5, 20], sigma: [3]}
      - {sigma: [1.5, 2.2, 4], alpha: [1, 1000]}
      - {agents: [30, 300]}
      - {noise: [isotropic], sigma: [0.2, 0.5]}
      - {dynamics: [memory, polar], sigma: [1.5, 2.2, 3]}
      - {dynamics: [sampling], dt: [0.5, 1], agents: [50], effective_share: [0.3]}
      - {dynamics: [adam], lamda: [0.1], sigma: [0.5, 1], dt: [0.1]}
      - {dynamics: [pso], lamda: [-1], sigma: [2], dt: [0.1]}
    pycma_nodal:
      - {scale: [0.3, 2, 6], tolerance: [1.0e-5]}
    pycma_gp:
      - {modes: [8], scale: [1, 5, 20], tolerance: [1.0e-5]}
      - {modes: [16, 41]}
    differential_evolution:
      - {modes: [null, 6, 16], scale: [1, 5, 20], agents: [50]}
      - {strategy: [rand1bin, randtobest1bin, best1bin], recombination: [0.7, 0.95]}
      - {agents: [25, 150]}
    lbfgs:
      - {modes: [null, 16, 41], scale: [1, 3, 10], tolerance: [1.0e-7]}
lin_stadtherr: *several_minima
catenoid: *several_minima

shepherd:
  seeds: [100]
  budget: 25000
  plans:
    cbxpy:
      - {modes: [null, 48], scale: [3], sigma: [3], alpha: [0.01]}
      - {sigma: [2]}
      - {scale: [6]}
      - {dynamics: [memory], sigma: [1.5, 2, 2.5]}
      - {agents: [50], alpha: [0.01, 1]}
      - {dynamics: [polar], sigma: [2]}
      - {dynamics: [sampling], dt: [1], agents: [150], effective_share: [0.15, 0.4]}
      - {dynamics: [adam], lamda: [0.1], sigma: [1], dt: [0.1]}
      - {dynamics: [pso], lamda: [-1], sigma: [2], dt: [0.1]}
      - {modes: [32, 80]}
      - {effective_share: [0.25]}
      - {dynamics: [memory], dt: [0.2, 0.3], sigma: [1.25, 1.5]}
    pycma_nodal:
      - {scale: [1, 3], agents: [32], diagonal: [true], tolerance: [0.1]}
      - {diagonal: [false]}
    pycma_gp:
      - {modes: [48], scale: [2, 4], agents: [32], tolerance: [0.1]}
      - {modes: [80]}
      - {agents: [64]}
    differential_evolution:
      - {modes: [null, 48], scale: [3], recombination: [0.9]}
      - {strategy: [randtobest1bin]}
      - {scale: [1.5]}
    lbfgs:
      - {modes: [null, 400], scale: [2, 4], iterations: [300], evaluations: [5000], memory: [20]}
      - {iterations: [1000]}

bvp_1d:
  seeds: [100]
  budget: 50000
  plans:
    cbxpy:
      - {modes: [null, 16, 64], sigma: [2, 3, 4], alpha: [1000]}
      - {agents: [30, 300]}
      - {scale: [0.3, 3, 10]}
      - {noise: [isotropic], sigma: [0.1, 0.3]}
      - {modes: [40, 98], sigma: [1.7, 2], agents: [50]}
      - {dynamics: [memory], modes: [40, 98], sigma: [1.4, 1.7, 2, 2.3], dt: [0.1, 0.2]}
      - {agents: [25, 100], scale: [0.03, 0.3]}
      - {dynamics: [polar], sigma: [2], dt: [0.1]}
      - {dynamics: [sampling], modes: [40, 98], dt: [0.5], agents: [300], effective_share: [0.1]}
      - {dynamics: [adam], lamda: [0.01, 0.1], sigma: [0.5, 1], dt: [0.1]}
      - {dynamics: [pso], lamda: [-1], sigma: [1.5, 2], dt: [0.1]}
      - {effective_share: [0.1]}
      - {dynamics: [sampling], scale: [1], dt: [0.2, 1], agents: [300], effective_share: [0.05]}
      - {dt: [0.15, 0.3, 0.5], sigma: [1.1, 1.25, 1.55], agents: [50, 100]}
      - {scale: [0.01, 0.1], alpha: [1, 1000, 1.0e+6]}
    pycma_nodal:
      - {scale: [0.001], diagonal: [false, true]}
      - {scale: [0.1]}
    pycma_gp:
      - {modes: [32, 98, 784], diagonal: [true]}
      - {modes: [32, 98, 250], diagonal: [false]}
    differential_evolution:
      - {modes: [null, 16, 64], strategy: [best1bin, randtobest1bin]}
      - {agents: [40, 200], recombination: [0.7, 0.95]}
      - {scale: [0.3, 3]}
      - {modes: [98]}
    lbfgs:
      - {modes: [null, 32, 98, 250, 784], central: [false, true]}
      - {scale: [0.1], memory: [50, 200]}

poisson:
  seeds: [100]
  budget: 100000
  plans:  # around the 1-D winners; pycma's full covariance takes minutes a run at this size
    cbxpy:
      - {modes: [32, 80], sigma: [2], alpha: [1000], agents: [50], scale: [0.3]}
      - {dynamics: [memory], modes: [80, 200, 784], sigma: [1.4, 1.7, 2], scale: [0.03]}
      - {agents: [25, 100]}
      - {modes: [200, 400], dt: [0.2, 0.3], sigma: [1.25, 1.5]}
    pycma_nodal:
      - {scale: [0.0001, 0.001], diagonal: [true]}
    pycma_gp:
      - {modes: [300, 500, 784], diagonal: [true]}
    differential_evolution:
      - {modes: [100, 200], strategy: [randtobest1bin], agents: [60], scale: [0.3]}
    lbfgs:
      - {modes: [250, 784], scale: [0.01], memory: [200]}
      - {scale: [0.3]}
