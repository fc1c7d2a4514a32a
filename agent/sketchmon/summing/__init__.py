"""The caches that add up updates before they reach the sketches."""
