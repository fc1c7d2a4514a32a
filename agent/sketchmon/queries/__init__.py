"""Questions that closed windows answer after the fact."""
