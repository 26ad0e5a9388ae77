"""An async Modbus RTU bus scheduler with a C core."""
