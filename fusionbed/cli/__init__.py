"""The fusionbed command."""
