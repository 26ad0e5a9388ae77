"""Sharing a running plant: a Modbus TCP gateway, HTTP with metrics and a page, and MQTT."""
