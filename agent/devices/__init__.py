"""Meters, simulators and inverters on Modbus TCP: what a daemon reads before a run, and writes after it."""
