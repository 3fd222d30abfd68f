"""The controller's own OPC UA server, for SCADA tools."""
