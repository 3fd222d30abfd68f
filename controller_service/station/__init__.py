"""The operator's process. It serves REST, stores settings and supervises the control process."""
