"""The emulator's Modbus TCP face. It only translates."""
