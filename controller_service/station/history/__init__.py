"""Every sample and the event log, in SQLite."""
