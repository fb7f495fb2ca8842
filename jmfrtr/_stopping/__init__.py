"""When a run ends, and with which status. docs/stopping.md gives the reasons."""
