"""Checks of a result: its findings, events and totals. They owe nothing to any method."""
