"""JSON, events, metrics and the status page, over HTTP."""
