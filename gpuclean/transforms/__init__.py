"""Transforms and framing, written once against the backend primitives."""
