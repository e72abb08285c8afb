"""Makes the default method's weights. Run ``python -m training --help``."""
