"""Time, rotation and the closed window. Nothing here does I/O."""
