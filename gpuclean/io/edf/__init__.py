"""EDF and BDF, with their EDF+ and BDF+ annotations."""
