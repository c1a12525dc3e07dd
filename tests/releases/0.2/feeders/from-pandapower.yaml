# Written by opf-host (b6dcd879)
format: 1
name: net
cost_problem: "nothing controllable has a cost. Add costs with pandapower.create_poly_cost"
kv: 20
vm_min: 0.95
vm_max: 1.05
sources:
  - {id: ext_grid.0, bus: 0, vm_pu: 1}
generators:
  - {id: sgen.0, bus: 2, p_max_kw: 1000, q_min_kvar: -200, q_max_kvar: 200, p_kw: 1000}
buses:
  - {id: 0, kv: 110}
  - {id: 1}
  - {id: 2, p_kw: 5000, q_kvar: 2000, shunt_kvar: 500}
lines:
  - {id: line.0, from: 1, to: 2, r_ohm: 0.8, x_ohm: 0.48, b_us: 251.32741228718342, max_kva: 13856.406460551018, limit_kind: end_current}
  - {id: trafo.0, from: 0, to: 1, r_ohm: 0.04796899354194092, x_ohm: 1.9194256802766128, g_us: 34.99911185210385, b_us: -26.250235101900252}
tap_changers:
  - {id: trafo.0, lines: [trafo.0], tap_min: -2, tap_max: 2, tap_steps: 4, tap: 0, sections: [0.04513402602361221, 1.805987622572265, 37.19748310352201, -27.89907014762489, 1.0309278350515465, 0, 0.04654071675922963, 1.8622747806463766, 36.073191117631325, -27.055822208147866, 1.0152284263959392, 0, 0.04796899354194092, 1.9194256802766128, 34.99911185210385, -26.250235101900252, 1, 0, 0.04941885637174606, 1.977440321462973, 33.97229911145998, -25.480099106409046, 0.9852216748768475, 0, 0.050890305248645115, 2.036318704205459, 32.99001965510778, -24.743364220850463, 0.9708737864077669, 0]}
capacitors:
  - {id: shunt.0, bus: 2, steps: 3, steps_on: 1, shunts: [0, 0, 0, 500, 0, 1000, 0, 1500], steps_in_shunt: 1}
