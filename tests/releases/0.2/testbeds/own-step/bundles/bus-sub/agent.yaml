format: 1
name: sub
listen: "127.0.0.1:14101"
keys: keys.yaml
schedule:
  period_s: 30
  warm: false
  algorithm: pds
  objective: loss
  tolerance: 1.0e-06
  exchange: request
  pace_ms: 2
  step: 0.01
kv: 11
vm_min: 0.95
vm_max: 1.05
sources:
  - {id: grid, bus: sub, cost_per_mw2h: 2, cost_per_mwh: 60, cost_per_hour: 3, vm_pu: 1.02, va_deg: 5}
generators:
  - {id: solar, bus: "no", kva: 450, p_min_kw: 300, p_max_kw: 300, p_kw: 300, solar: true}
  - {id: diesel, bus: "1.10", p_max_kw: 500, q_min_kvar: -150, q_max_kvar: 300, cost_per_mw2h: 30, cost_per_mwh: 50, p_kw: 100, q_kvar: 20}
  - {id: pump, bus: mill, p_min_kw: -120, cost_per_mw2h: 80, cost_per_mwh: 75, p_max_kw: 0}
buses:
  - {id: sub}
  - {id: "010"}
  - {id: school, p_kw: 250, q_kvar: 80, vm_min: 0.96, vm_max: 1.04}
  - {id: "1.10", p_kw: 620.5, q_kvar: 210}
  - {id: mill, p_kw: 800, q_kvar: 450, shunt_kw: 4, shunt_kvar: 150}
  - {id: "no", kv: 0.4, p_kw: 90, q_kvar: 30}
lines:
  - {id: sub-010, from: sub, to: "010", r_ohm: 0.55, x_ohm: 0.7, g_us: 2, b_us: 60, max_kva: 3810.51177665153}
  - {id: "010-school", from: "010", to: school, r_ohm: 1.64, x_ohm: 1.12}
  - {id: "010-school/2", from: "010", to: school, r_ohm: 1.8, x_ohm: 1.1}
  - {id: "1.10-school", from: "1.10", to: school, r_ohm: 1.37, x_ohm: 0.93}
  - {id: "010-mill", from: "010", to: mill, r_ohm: 0.66, x_ohm: 0.45, max_kva: 2000}
  - {id: transformer, from: mill, to: "no", r_ohm: 0.003, x_ohm: 0.012, tap: 0.99, shift_deg: 30}
