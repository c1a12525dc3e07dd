format: 1
base: hand.yaml
load_scale: 0.9
buses:
  - {id: mill, current_kw: 200, current_kvar: 100, impedance_kw: 300, impedance_kvar: 150, shunt_loss_kw: 1.5}
