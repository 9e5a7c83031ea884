"""Topics, messages and the MQTT connection."""
