"""Requests and replies, the timing model, ports and drivers."""
