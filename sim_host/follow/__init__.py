"""`opf-host follow`: the agents in closed loop with a simulated plant, over a profile of load and sun."""
