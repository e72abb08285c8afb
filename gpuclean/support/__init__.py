"""Small helpers that know nothing of EEG: argument checks, safe writes, the version."""
