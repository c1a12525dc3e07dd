"""`sweep`: how long the methods take on simulated networks, and which network meets a deadline."""
