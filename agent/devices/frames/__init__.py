"""The `frames` driver, for real-time simulators that stream their values. docs/simulators.md is the reference."""
