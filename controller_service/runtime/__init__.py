"""The control process: pacing and the OPC UA client, and nothing that could delay them."""
