"""`opf-host follow`: the agents in closed loop with a plant, which is either simulated or a testbed's own."""
