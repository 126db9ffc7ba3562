"""The byte-level readers. They know formats, and nothing of what the numbers mean."""
