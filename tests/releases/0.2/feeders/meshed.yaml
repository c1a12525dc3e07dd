# A loop, a second source, each kind of limit and each kind of cost.
format: 1
base: hand.yaml
sources:
  - {id: other, bus: east, vm_pu: 1.015, va_deg: 4.6, cost_per_mwh: 64, cost_per_mw2h: 4}
buses:
  - {id: east, kv: 11}
lines:
  - {id: tie, from: 1.10, to: mill, r_ohm: 2.1, x_ohm: 0.9, angle_min_deg: -0.5, angle_max_deg: 0.02}
  - {from: east, to: school, r_ohm: 2.5, x_ohm: 2.2, max_kva: 900, limit_kind: power}
  - {from: sub, to: 010, max_a: 150, limit_kind: end_current}
  - {from: 010, to: mill, max_kva: 1500, limit_kind: current}
generators:
  - {id: diesel, cost_per_mvar2h: 20, cost_per_mvarh: 0.5}
  - {id: pump, q_min_kvar: -100, kvar_per_kw: 0.4}
  - {id: gas, bus: school, p_max_kw: 300, q_min_kvar: -100, q_max_kvar: 100, p_cost_points: [0, 0, 150, 6, 300, 21], q_cost_points: [-100, 0.2, 0, 0, 100, 0.1]}
