"""The API and the page, for an agent and a collector alike."""
