"""The steps beside the eyes, on arrays of any backend: mains, filters and interpolation."""
