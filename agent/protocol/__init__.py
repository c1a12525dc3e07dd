"""The wire protocol, with no I/O: callers pass in datagrams and the time, and take datagrams out.

From the bottom up: `packet` (the format), `channel` (authentication of one link), `exchange` (one run's reliable
messages on a link), `agent` (an area's runs), `node` (a process's agents), `station` (a daemon's node).
docs/protocol.md describes the whole.
"""
