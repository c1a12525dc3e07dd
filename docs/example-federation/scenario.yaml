# A day against OpenDSS in another HELICS federate. Run it with: python docs/example-federation/run.py
format: 1
name: valley over HELICS
feeder: circuit.dss
profile: ../../configs/sunny-day/profile.csv

# The farm's inverter is on a daemon. The host runs the dairy's.
edge:
  - {bus: farm, device: sunspec704}

helics:
  # run.py finds a free port, and passes it in HELICS_BROKER_ADDRESS. For your own broker:
  # broker: 127.0.0.1:23404
  subscribe:
    - {key: grid/town/load, quantity: load, bus: town}
    - {key: grid/dairy/load, quantity: load, bus: dairy}
    - {key: grid/farm/load, quantity: load, bus: farm}
    - {key: grid/dairy/volts, index: 0, quantity: voltage, bus: dairy, phase: 1}
    - {key: grid/dairy/volts, index: 1, quantity: voltage, bus: dairy, phase: 2}
    - {key: grid/dairy/volts, index: 2, quantity: voltage, bus: dairy, phase: 3}
    - {key: grid/farm/volts, index: 0, quantity: voltage, bus: farm, phase: 1}
    - {key: grid/farm/volts, index: 1, quantity: voltage, bus: farm, phase: 2}
    - {key: grid/farm/volts, index: 2, quantity: voltage, bus: farm, phase: 3}
    - {key: grid/dairy/available, quantity: available, generator: pvsystem.dairy}
    - {key: grid/farm/available, quantity: available, generator: pvsystem.farm}
    - {key: grid/dairy/output, quantity: output, generator: pvsystem.dairy}
    - {key: grid/farm/output, quantity: output, generator: pvsystem.farm}
    - {key: grid/loss, quantity: loss_p}
  publish:
    - {key: opf/dairy/setpoint, quantity: setpoint, generator: pvsystem.dairy, unit: kVA}
    - {key: opf/farm/setpoint, quantity: setpoint, generator: pvsystem.farm, unit: kVA}
