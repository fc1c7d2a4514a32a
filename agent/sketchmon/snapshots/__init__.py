"""Windows on disk: the format, files, parts, merging and pruning. See docs/snapshot-format.md."""
