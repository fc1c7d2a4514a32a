"""Where an agent's windows and alerts go."""
