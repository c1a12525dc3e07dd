"""All that runs on a Pi. This package never imports `sim_host`."""

__version__ = "0.1.0"
