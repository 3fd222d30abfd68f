"""The emulator's OPC UA face. It only translates."""
