"""Decoupled fuzzy PI control of several loops, with rule tables that can learn."""
