"""Cleans files and folders: resumably, on local processes or any executor."""

from gpuclean.batch.records import Record, load_record
from gpuclean.batch.run import Result, clean_files

__all__ = ["Record", "Result", "clean_files", "load_record"]
