format: 1
base: hand.yaml
lines:
  - {from: sub, to: 010, tap_min: 0.98, tap_max: 1.02, tap_steps: 4}
capacitors:
  - {id: bank, bus: school, step_kvar: 60, steps: 3, steps_on: 1}
  - {id: reactor, bus: mill, step_kvar: -50, steps: 1, steps_on: 1}
  - {id: scrap, bus: mill, step_kvar: 100, steps: 2, in_service: false}
