format: 1
name: "010"
listen: "127.0.0.1:14102"
host: "127.0.0.1:14100"
keys: keys.yaml
neighbours:
  - {bus: sub, via: "010", role: parent, address: "127.0.0.1:14101"}
  - {bus: school, via: "010", role: child, address: "127.0.0.1:14103"}
  - {bus: "no", via: mill, role: child, address: "127.0.0.1:14100"}
kv: 11
vm_min: 0.95
vm_max: 1.05
generators:
  - {id: pump, bus: mill, p_min_kw: -120, cost_per_mw2h: 80, cost_per_mwh: 75, p_max_kw: 0}
buses:
  - {id: "010"}
  - {id: mill, p_kw: 800, q_kvar: 450, shunt_kw: 4, shunt_kvar: 150}
lines:
  - {id: sub-010, from: sub, to: "010", r_ohm: 0.55, x_ohm: 0.7, g_us: 2, b_us: 60, max_kva: 3810.51177665153}
  - {id: "010-school", from: "010", to: school, kv: 11, r_ohm: 1.64, x_ohm: 1.12}
  - {id: "010-school/2", from: "010", to: school, kv: 11, r_ohm: 1.8, x_ohm: 1.1}
  - {id: "010-mill", from: "010", to: mill, r_ohm: 0.66, x_ohm: 0.45, max_kva: 2000}
  - {id: transformer, from: mill, to: "no", kv: 0.4, r_ohm: 0.003, x_ohm: 0.012, tap: 0.99, shift_deg: 30}
