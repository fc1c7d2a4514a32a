"""Takes a fleet's snapshots, stores them and rolls them up. See docs/fleet.md."""
