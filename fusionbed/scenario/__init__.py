"""The scenario file: its schema, loading and the bundled examples."""
