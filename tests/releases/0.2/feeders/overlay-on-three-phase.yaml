format: 1
base: three-phase.yaml
load_scale: 0.9
batteries:
  - {id: store, bus: gate, kw: 150, kwh: 300, efficiency: 0.95, cost_per_mwh: 2}
capacitors:
  - {id: extra, bus: fork, step_kvar: 100, steps: 2, steps_on: 1}
