# Written by opf-host (a86dcb30)
format: 1
name: rated
kv: 33
vm_min: 0.9
vm_max: 1.1
sources:
  - {id: gen1, bus: 1, p_min_kw: 0, p_max_kw: 20000, q_min_kvar: -10000, q_max_kvar: 10000, cost_per_mw2h: 0.1, cost_per_mwh: 20, vm_pu: 1.04}
generators:
  - {id: gen2, bus: 4, p_max_kw: 3000, q_min_kvar: -500, q_max_kvar: 500, cost_per_mw2h: 2, cost_per_mwh: 40, cost_per_hour: 5, p_kw: 1000, q_kvar: 200}
buses:
  - {id: 1}
  - {id: 2, p_kw: 1000, q_kvar: 300}
  - {id: 3, kv: 11, p_kw: 1500, q_kvar: 500, shunt_kvar: 200}
  - {id: 4, kv: 11, p_kw: 2000, q_kvar: 700}
lines:
  - {id: 1-2, from: 1, to: 2, r_ohm: 2.178, x_ohm: 4.356, b_us: 18.365472910927, max_kva: 8000, limit_kind: power}
  - {id: 2-3, from: 2, to: 3, r_ohm: 0.121, x_ohm: 0.968, tap: 0.975, max_kva: 2500, limit_kind: power}
  - {id: 3-4, from: 3, to: 4, r_ohm: 0.605, x_ohm: 0.484}
