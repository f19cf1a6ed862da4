"""Models on storage."""
