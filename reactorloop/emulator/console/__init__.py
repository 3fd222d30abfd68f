"""The console: a page for a running emulator, served by a process of its own."""
