"""Sends snapshots: the spool and the transports. See docs/fleet.md."""
