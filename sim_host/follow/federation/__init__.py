"""A place in a HELICS federation: what is exchanged, in which units, and the federate that does it."""
