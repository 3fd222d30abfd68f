"""Scenarios: their files, the ways to run them, their metrics and their verdicts."""
