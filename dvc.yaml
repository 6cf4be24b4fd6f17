# See docs/pipeline.md. Every result is `cache: false`: it lives in git.
# `<<: *other` repeats a stage with new `vars`. Unlike `foreach`, that leaves the name to be chosen.
vars:
  - python: sh compendium/python  # that of .venv, activated or not
  - code: paper_figures/code
  - runs: paper_figures/runs

stages:
  # Writes each ${code}/*.txt that a stage below names: the files which that stage runs, with a
  # hash of each that leaves out comments and docstrings.
  code:
    cmd: ${python} -m compendium.dependencies
    deps: [gpcbo, compendium, notebooks, params.yaml]
    outs:
      - ${code}: {cache: false}

  # The paper.
  gp_samples: &paper
    vars: [{name: gp_samples, notebook: 01_gp_samples}]
    cmd: ${python} -m compendium.run notebooks/${notebook}.ipynb ${name}
    deps: ["notebooks/${notebook}.ipynb", "${code}/${name}.txt"]
    params: ["${name}"]
    outs: &folder
      - paper_figures/${name}: {cache: false}

  bvp_1d: &pinned
    <<: *paper
    vars: [{name: bvp_1d, notebook: 02_bvp_1d}]
    outs:
      - paper_figures/${name}: {cache: false}
      - paper_figures/${name}_pinned: {cache: false}

  poisson: {<<: *pinned, vars: [{name: poisson, notebook: 03_poisson}]}
  nonlinear_poisson: {<<: *paper, vars: [{name: nonlinear_poisson, notebook: 04_nonlinear_poisson}]}
  noise: {<<: *paper, vars: [{name: noise, notebook: 05_noise}]}
  ivp_and_energy: {<<: *paper, vars: [{name: ivp_and_energy, notebook: 10_ivp_and_energy}]}
  open_questions: {<<: *paper, vars: [{name: open_questions, notebook: 11_open_questions}]}

  shepherd_run:
    matrix:
      nu: [0.5, 2.5]
      seed: ${shepherd.seeds}
    cmd: ${python} -m compendium.shepherd_runs ${item.nu} ${item.seed} paper_figures/shepherd/runs
    deps: ["${code}/shepherd_run.txt"]
    params: [shepherd.cbo]
    outs:
      - paper_figures/shepherd/runs/nu${item.nu}_seed${item.seed}.npz: {cache: false}

  shepherd_modal_run:  # our extension, with the budget of shepherd_run, at one ν
    foreach: ${shepherd.seeds}
    do:
      cmd: >-
        ${python} -m compendium.shepherd_runs 0.5 ${item} paper_figures/shepherd/modal
        --method gpcbo:ModalCBO
      deps: ["${code}/shepherd_modal_run.txt"]
      params: [shepherd.cbo]
      outs:
        - paper_figures/shepherd/modal/variant_ModalCBO_nu0.5_seed${item}.npz: {cache: false}

  shepherd_descent:
    foreach: ${shepherd.seeds}
    do:
      cmd: ${python} -m compendium.shepherd_descent ${item} paper_figures/shepherd/descent/seed${item}.npz
      deps: ["${code}/shepherd_descent.txt"]
      params: [shepherd_descent]
      outs:
        - paper_figures/shepherd/descent/seed${item}.npz: {cache: false}

  shepherd:
    cmd: >-
      ${python} -m compendium.run notebooks/06_shepherd.ipynb shepherd
      --set runs=paper_figures/shepherd/runs
    deps: [
      notebooks/06_shepherd.ipynb, "${code}/shepherd.txt",
      paper_figures/shepherd/runs, paper_figures/shepherd/modal, paper_figures/shepherd/descent,
    ]
    params: [shepherd]
    outs:  # one by one, since the long runs share the folder
      - paper_figures/shepherd/06_shepherd.ipynb: {cache: false}
      - paper_figures/shepherd/costs.png: {cache: false}
      - paper_figures/shepherd/costs.pdf: {cache: false}
      - paper_figures/shepherd/modal.png: {cache: false}
      - paper_figures/shepherd/modal.pdf: {cache: false}
      - paper_figures/shepherd/snapshots.png: {cache: false}
      - paper_figures/shepherd/snapshots.pdf: {cache: false}
      - paper_figures/shepherd/animation.gif: {cache: false}
      - paper_figures/shepherd/table.md: {cache: false}
      - paper_figures/shepherd/metrics.json: {cache: false}
      - paper_figures/shepherd/solution.npz: {cache: false}
      - paper_figures/shepherd/cbo_nu05.csv: {cache: false}
      - paper_figures/shepherd/cbo_nu25.csv: {cache: false}

  verdict:
    cmd: ${python} -m compendium.verdict paper_figures
    deps: [
      "${code}/verdict.txt",
      paper_figures/gp_samples, paper_figures/bvp_1d, paper_figures/bvp_1d_pinned,
      paper_figures/poisson, paper_figures/poisson_pinned, paper_figures/nonlinear_poisson,
      paper_figures/noise, paper_figures/shepherd, paper_figures/ivp_and_energy,
      paper_figures/open_questions,
    ]
    outs:
      - paper_figures/verdict.md: {cache: false}

  # Beyond the paper, on the core alone.
  variants: {<<: *paper, vars: [{name: variants, notebook: 12_variants}]}

  modal:
    foreach: [reach, ablation, mesh]
    do:
      cmd: ${python} -m compendium.modal.studies ${item} paper_figures/modal/${item}.md
      deps: ["${code}/modal.txt"]
      params: [protocol]
      outs:
        - paper_figures/modal/${item}.md: {cache: false}

  # The peers. A list in ${code}/peers leaves out gpcbo/. In its place they depend on a fingerprint:
  # their problem's values, and their packages' versions.
  fingerprints:
    cmd: ${python} -m compendium.comparison.fingerprint
    deps: ["${code}/fingerprints.txt", constraints.txt]
    outs:
      - ${runs}/fingerprints: {cache: false, persist: true}  # it compares with the last ones

  peers_multimodal: &peers
    matrix:
      problem: [catenoid, lin_stadtherr, stirred_tank]
      peer: &all_peers [lbfgs, cbxpy, differential_evolution, pycma_gp, pycma_nodal]
    cmd: >-
      ${python} -m compendium.comparison.run_peers ${item.problem} ${item.peer}
      ${runs}/peers/${item.problem}_${item.peer}.json
    deps: ["${code}/peers/tuned.txt", "${runs}/fingerprints/${item.problem}.json"]
    params:
      - protocol.seeds
      - protocol.budgets.${item.problem}
      - peers.${item.problem}.${item.peer}
    outs:
      - ${runs}/peers/${item.problem}_${item.peer}.json: {cache: false}

  peers_bvp:
    <<: *peers
    matrix: {problem: [bvp_1d, poisson], peer: *all_peers}

  peers_shepherd:
    <<: *peers
    matrix: {problem: [shepherd], peer: *all_peers}

  peers_cases:
    foreach: [residuals, black_boxes, equations, control, traps]
    do:
      cmd: ${python} -m compendium.comparison.untuned ${item} ${runs}/cases/peers_${item}.json
      deps: ["${code}/peers/untuned.txt", "${runs}/fingerprints/untuned_${item}.json"]
      params: [protocol.seeds, "cases.budgets.${item}", "untuned.${item}"]
      outs:
        - ${runs}/cases/peers_${item}.json: {cache: false}

  # Our solvers on the peers' problems, and the default method's own studies.
  ours_cbo: &ours
    vars: [{name: cbo}]
    cmd: ${python} -m compendium.comparison.ours ${name} ${runs}/ours/${name}.json
    deps: ["${code}/ours.txt"]
    params: [protocol]
    outs:
      - ${runs}/ours/${name}.json: {cache: false}

  ours_cbs: {<<: *ours, vars: [{name: cbs}]}

  ours:
    foreach: [default, least_squares, modal]
    do:
      cmd: ${python} -m compendium.comparison.ours ${item} ${runs}/ours/${item}.json
      deps: ["${code}/ours.txt"]
      params: [protocol]
      outs:
        - ${runs}/ours/${item}.json: {cache: false}

  ours_cases:
    foreach: [residuals, black_boxes, equations, control]
    do:
      cmd: ${python} -m compendium.comparison.run_cases ${item} ${runs}/cases/ours_${item}.json
      deps: ["${code}/ours_cases.txt"]
      params: [protocol.seeds, "cases.budgets.${item}"]
      outs:
        - ${runs}/cases/ours_${item}.json: {cache: false}

  targets: &study
    vars: [{name: targets}]
    cmd: ${python} -m compendium.comparison.run_ours ${name} ${runs}/ours/${name}.json
    deps: ["${code}/studies.txt"]
    params: ["${name}"]
    outs:
      - ${runs}/ours/${name}.json: {cache: false}

  ablation: {<<: *study, vars: [{name: ablation}]}
  refinement: {<<: *study, vars: [{name: refinement}]}

  shepherd_default_run:
    foreach: ${protocol.seeds}
    do: &long_run
      vars: [{name: shepherd_default, flags: ""}]
      cmd: >-
        ${python} -m compendium.comparison.run_shepherd ${item}
        ${runs}/ours/${name}_${item}.json ${flags}
      deps: ["${code}/shepherd_default_run.txt"]
      params: ["${name}"]
      outs:
        - ${runs}/ours/${name}_${item}.json: {cache: false}

  shepherd_jac_run:
    foreach: ${protocol.seeds}
    do: {<<: *long_run, vars: [{name: shepherd_jac, flags: --jac}]}

  # One file that stands for those runs, however many seeds there are. It lets a notebook depend on
  # them and not on the rest of their folder.
  shepherd_checksums:
    cmd: cksum ${runs}/ours/shepherd_*.json > ${runs}/shepherd.cksum
    deps: ["${runs}/ours"]
    outs:
      - ${runs}/shepherd.cksum: {cache: false}

  # The notebooks that draw those runs.
  default_method: &report
    vars: [{name: default_method, notebook: 07_default_method, reads: ours/targets.json}]
    cmd: ${python} -m compendium.run notebooks/${notebook}.ipynb --output paper_figures/${name}
    deps: [
      "notebooks/${notebook}.ipynb", "${code}/${name}.txt", "${runs}/${reads}",
      "${runs}/shepherd.cksum",
    ]
    params: [protocol.seeds]
    outs: *folder

  shepherd_default:
    <<: *report
    vars: [{name: shepherd_default, notebook: 08_shepherd_default, reads: peers/shepherd_lbfgs.json}]

  comparison:
    cmd: >-
      ${python} -m compendium.run notebooks/09_comparison.ipynb --output paper_figures/comparison
      --set shepherd_budget=${protocol.budgets.shepherd}
    deps: [
      notebooks/09_comparison.ipynb, "${code}/comparison.txt",
      "${runs}/ours", "${runs}/peers", "${runs}/cases", paper_figures/shepherd/runs,
    ]
    params: [protocol.seeds, peers]
    outs:
      - paper_figures/comparison: {cache: false}

  gallery_initial_value: &gallery
    vars: [{name: initial_value}]
    cmd: ${python} -m compendium.run notebooks/gallery/${name}.ipynb gallery.${name}
    deps: ["notebooks/gallery/${name}.ipynb", "${code}/gallery/${name}.txt"]
    params: ["gallery.${name}"]
    outs:
      - paper_figures/gallery/${name}: {cache: false}

  gallery_robin: {<<: *gallery, vars: [{name: robin}]}
  gallery_periodic: {<<: *gallery, vars: [{name: periodic}]}
  gallery_l_shape: {<<: *gallery, vars: [{name: l_shape}]}
  gallery_hanging_chain: {<<: *gallery, vars: [{name: hanging_chain}]}
  gallery_obstacle: {<<: *gallery, vars: [{name: obstacle}]}
  gallery_bryson_denham: {<<: *gallery, vars: [{name: bryson_denham}]}
  gallery_pde_control: {<<: *gallery, vars: [{name: pde_control}]}
  gallery_pulse: {<<: *gallery, vars: [{name: pulse}]}
  gallery_coefficient:
    <<: *gallery
    vars: [{name: coefficient}]
    deps: [
      "notebooks/gallery/${name}.ipynb", "${code}/gallery/${name}.txt",
      "${gallery.coefficient.readings}",
    ]
  gallery_eigenvalue: {<<: *gallery, vars: [{name: eigenvalue}]}
  gallery_many_solutions: {<<: *gallery, vars: [{name: many_solutions}]}
  gallery_minimum_time: {<<: *gallery, vars: [{name: minimum_time}]}
  gallery_receding_horizon: {<<: *gallery, vars: [{name: receding_horizon}]}

  summary:
    cmd: ${python} -m compendium.summary paper_figures
    deps: [
      "${code}/summary.txt",
      paper_figures/gp_samples, paper_figures/bvp_1d, paper_figures/bvp_1d_pinned,
      paper_figures/poisson, paper_figures/poisson_pinned, paper_figures/nonlinear_poisson,
      paper_figures/noise, paper_figures/shepherd, paper_figures/ivp_and_energy,
      paper_figures/open_questions, paper_figures/verdict.md, paper_figures/default_method,
      paper_figures/shepherd_default, paper_figures/comparison, paper_figures/gallery,
      paper_figures/variants,
    ]
    outs:
      - paper_figures/summary.md: {cache: false}

metrics:
  - paper_figures/gp_samples/metrics.json
  - paper_figures/bvp_1d/metrics.json
  - paper_figures/bvp_1d_pinned/metrics.json
  - paper_figures/poisson/metrics.json
  - paper_figures/poisson_pinned/metrics.json
  - paper_figures/nonlinear_poisson/metrics.json
  - paper_figures/noise/metrics.json
  - paper_figures/shepherd/metrics.json
  - paper_figures/ivp_and_energy/metrics.json
  - paper_figures/open_questions/metrics.json
  - paper_figures/variants/metrics.json
  - paper_figures/default_method/metrics.json
  - paper_figures/shepherd_default/metrics.json
  - paper_figures/comparison/metrics.json
  - paper_figures/gallery/initial_value/metrics.json
  - paper_figures/gallery/robin/metrics.json
  - paper_figures/gallery/periodic/metrics.json
  - paper_figures/gallery/l_shape/metrics.json
  - paper_figures/gallery/hanging_chain/metrics.json
  - paper_figures/gallery/obstacle/metrics.json
  - paper_figures/gallery/bryson_denham/metrics.json
  - paper_figures/gallery/pde_control/metrics.json
  - paper_figures/gallery/pulse/metrics.json
  - paper_figures/gallery/coefficient/metrics.json
  - paper_figures/gallery/eigenvalue/metrics.json
  - paper_figures/gallery/many_solutions/metrics.json
  - paper_figures/gallery/minimum_time/metrics.json
  - paper_figures/gallery/receding_horizon/metrics.json

plots:
  - Boundary value problems, maximum error:
      template: compendium/log_plot.json
      x: iteration
      y_label: maximum error of the consensus
      y:
        paper_figures/bvp_1d/history.csv: max_error
        paper_figures/bvp_1d_pinned/history.csv: max_error
        paper_figures/poisson/history.csv: max_error
        paper_figures/poisson_pinned/history.csv: max_error
        paper_figures/nonlinear_poisson/history.csv: max_error
  - Boundary value problems, cost:
      template: compendium/log_plot.json
      x: iteration
      y_label: cost of the consensus
      y:
        paper_figures/bvp_1d/history.csv: cost
        paper_figures/bvp_1d_pinned/history.csv: cost
        paper_figures/poisson/history.csv: cost
        paper_figures/poisson_pinned/history.csv: cost
        paper_figures/nonlinear_poisson/history.csv: cost
  - Shepherd, first seed:
      template: compendium/log_plot.json
      x: nfev
      x_label: evaluations
      y_label: best cost
      y:
        paper_figures/shepherd/cbo_nu05.csv: cost
        paper_figures/shepherd/cbo_nu25.csv: cost
