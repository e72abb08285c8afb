"""Cleans files and folders: resumably, on local processes or any executor."""

from gpuclean.batch.assessing import assess_files
from gpuclean.batch.cleaning import clean_files
from gpuclean.batch.packing import pack_files
from gpuclean.batch.records import Record, load_record
from gpuclean.batch.results import Result

__all__ = ["Record", "Result", "assess_files", "clean_files", "load_record", "pack_files"]
