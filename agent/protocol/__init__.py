"""The wire protocol, with no I/O: a driver passes in datagrams and the time, and takes out `events` and datagrams.

From the bottom up: `packet` (the format), `cipher` (encryption of a payload), `channel` (the security of one link),
`exchange` (one run's reliable messages on a link), `area_agent` (an area's runs), `endpoint` (a process's agents).
`releases` has all that differs for older peers. See docs/protocol.md.
"""
