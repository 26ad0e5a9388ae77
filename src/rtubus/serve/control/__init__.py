"""One-off commands through a running service, over a Unix socket on the same machine.

A command does its own work, and sends only its reads and writes here. `server` and `session` are
the service's end, and `client` and `remote` the command's.
"""
