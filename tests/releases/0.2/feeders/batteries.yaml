format: 1
base: hand.yaml
batteries:
  - {id: store, bus: school, kw: 200, kwh: 500, min_kwh: 40, start_kwh: 200, end_kwh: 220, efficiency: 0.95, cost_per_mwh: 3, kva: 260}
generators:
  - {id: ups, bus: mill, p_max_kw: 20, cost_per_mwh: 55, cost_per_mw2h: 400, battery: {kw: 60, kwh: 150, efficiency: 0.9}}
