"""The live campaign on a PLC that is not ours."""
