format: 1
name: south
listen: "127.0.0.1:14102"
host: "127.0.0.1:14100"
keys: keys.yaml
neighbours:
  - {bus: "010", via: mill, role: parent, address: "127.0.0.1:14100"}
kv: 11
vm_min: 0.95
vm_max: 1.05
generators:
  - {id: solar, bus: "no", kva: 450, p_min_kw: 300, p_max_kw: 300, p_kw: 300, solar: true}
  - {id: pump, bus: mill, p_min_kw: -120, cost_per_mw2h: 80, cost_per_mwh: 75, p_max_kw: 0}
buses:
  - {id: mill, p_kw: 800, q_kvar: 450, shunt_kw: 4, shunt_kvar: 150}
  - {id: "no", kv: 0.4, p_kw: 90, q_kvar: 30}
lines:
  - {id: "010-mill", from: "010", to: mill, r_ohm: 0.66, x_ohm: 0.45, max_kva: 2000}
  - {id: transformer, from: mill, to: "no", r_ohm: 0.003, x_ohm: 0.012, tap: 0.99, shift_deg: 30}
