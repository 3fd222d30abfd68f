"""Clients of a running emulator."""
