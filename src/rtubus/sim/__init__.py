"""Simulated devices and RS-485 lines, for trying any Modbus master without hardware."""

from rtubus.sim.adapter import Adapter
from rtubus.sim.controller import Controller
from rtubus.sim.device import Device, RawDevice
from rtubus.sim.faults import Faults
from rtubus.sim.gateway import Gateway, GatewayFaults
from rtubus.sim.host import Host
from rtubus.sim.line import Line
from rtubus.sim.monitor import LineStatistics
from rtubus.sim.ports import Port

__all__ = [
    "Adapter",
    "Controller",
    "Device",
    "Faults",
    "Gateway",
    "GatewayFaults",
    "Host",
    "Line",
    "LineStatistics",
    "Port",
    "RawDevice",
]
