format: 1
base: hand.yaml
lines:
  - {from: 010, to: mill, max_kva: 100}
