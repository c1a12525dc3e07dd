format: 1
name: mill
listen: "127.0.0.1:14102"
keys: keys.yaml
neighbours:
  - {bus: "010", via: mill, role: parent, address: "127.0.0.1:14101"}
  - {bus: school, via: "1.10", role: tie, address: "127.0.0.1:14101"}
kv: 11
vm_min: 0.95
vm_max: 1.05
generators:
  - {id: solar, bus: "no", kva: 450, p_min_kw: 300, p_max_kw: 300, p_kw: 300, solar: true}
  - {id: diesel, bus: "1.10", p_max_kw: 500, q_min_kvar: -150, q_max_kvar: 300, cost_per_mw2h: 30, cost_per_mwh: 50, cost_per_mvar2h: 20, cost_per_mvarh: 0.5, p_kw: 100, q_kvar: 20}
  - {id: pump, bus: mill, p_min_kw: -120, q_min_kvar: -100, cost_per_mw2h: 80, cost_per_mwh: 75, kvar_per_kw: 0.4, p_max_kw: 0}
buses:
  - {id: "1.10", p_kw: 620.5, q_kvar: 210}
  - {id: mill, p_kw: 800, q_kvar: 450, shunt_kw: 4, shunt_kvar: 150}
  - {id: "no", kv: 0.4, p_kw: 90, q_kvar: 30}
lines:
  - {id: "1.10-school", from: "1.10", to: school, kv: 11, r_ohm: 1.37, x_ohm: 0.93}
  - {id: "010-mill", from: "010", to: mill, r_ohm: 0.66, x_ohm: 0.45, max_kva: 1500}
  - {id: transformer, from: mill, to: "no", r_ohm: 0.003, x_ohm: 0.012, tap: 0.99, shift_deg: 30}
  - {id: tie, from: "1.10", to: mill, r_ohm: 2.1, x_ohm: 0.9, angle_min_deg: -0.5, angle_max_deg: 0.02}
