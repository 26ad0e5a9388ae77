"""The Modbus TCP gateway."""
