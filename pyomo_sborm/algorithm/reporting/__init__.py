"""The log, and the messages that say how a solve ended."""
