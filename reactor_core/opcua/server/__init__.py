"""The guarded OPC UA server that both services build on, with our subclasses of asyncua."""
