"""Lab Streaming Layer's XDF. EEG values are patched in a copy, and every other byte stays.

pyxdf reads the format only whole, into memory, and cannot write it.
"""
