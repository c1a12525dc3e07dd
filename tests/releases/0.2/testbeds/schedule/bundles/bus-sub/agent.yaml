format: 1
name: sub
listen: "127.0.0.1:14101"
keys: keys.yaml
schedule:
  period_s: 0.5
  warm: true
  max_iterations: 80
  timeout: 10
  curtail: true
  carry_on: true
neighbours:
  - {bus: mill, via: "010", role: child, address: "127.0.0.1:14102"}
  - {bus: "1.10", via: school, role: tie, address: "127.0.0.1:14102"}
kv: 11
vm_min: 0.95
vm_max: 1.05
sources:
  - {id: grid, bus: sub, cost_per_mw2h: 2, cost_per_mwh: 60, cost_per_hour: 3, vm_pu: 1.02, va_deg: 5}
  - {id: other, bus: east, cost_per_mw2h: 4, cost_per_mwh: 64, vm_pu: 1.015, va_deg: 4.6}
generators:
  - {id: gas, bus: school, p_max_kw: 300, q_min_kvar: -100, q_max_kvar: 100, p_cost_points: [0, 0, 150, 6, 300, 21], q_cost_points: [-100, 0.2, 0, 0, 100, 0.1]}
buses:
  - {id: sub}
  - {id: "010"}
  - {id: school, p_kw: 250, q_kvar: 80, vm_min: 0.96, vm_max: 1.04}
  - {id: east}
lines:
  - {id: sub-010, from: sub, to: "010", r_ohm: 0.55, x_ohm: 0.7, g_us: 2, b_us: 60, max_kva: 2857.8838324886474, limit_kind: end_current}
  - {id: "010-school", from: "010", to: school, r_ohm: 1.64, x_ohm: 1.12}
  - {id: "010-school/2", from: "010", to: school, r_ohm: 1.8, x_ohm: 1.1}
  - {id: "1.10-school", from: "1.10", to: school, r_ohm: 1.37, x_ohm: 0.93}
  - {id: "010-mill", from: "010", to: mill, kv: 11, r_ohm: 0.66, x_ohm: 0.45, max_kva: 1500}
  - {id: east-school, from: east, to: school, r_ohm: 2.5, x_ohm: 2.2, max_kva: 900, limit_kind: power}
