"""The sensor process: grant in, measure, decide, packet out through the emulated link."""
