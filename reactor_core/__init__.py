"""What the emulator and the controller share: signals, plants, numerics, files and OPC UA."""
