format: 1
name: school
listen: "127.0.0.1:14103"
host: "127.0.0.1:14100"
keys: keys.yaml
neighbours:
  - {bus: "010", via: school, role: parent, address: "127.0.0.1:14102"}
  - {bus: "1.10", via: school, role: child, address: "127.0.0.1:14100"}
kv: 11
vm_min: 0.96
vm_max: 1.04
buses:
  - {id: school, p_kw: 250, q_kvar: 80}
lines:
  - {id: "010-school", from: "010", to: school, r_ohm: 1.64, x_ohm: 1.12}
  - {id: "010-school/2", from: "010", to: school, r_ohm: 1.8, x_ohm: 1.1}
  - {id: "1.10-school", from: "1.10", to: school, r_ohm: 1.37, x_ohm: 0.93}
