"""Where the buses run: in this process, on local daemons, on real Pis, or on a simulated network."""
