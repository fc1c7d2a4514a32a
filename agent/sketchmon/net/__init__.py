"""The HTTP server and client, back-off and credentials."""
