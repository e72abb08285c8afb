"""Lets ``python -m gpuclean`` stand for the command."""

from gpuclean.cli import main

if __name__ == "__main__":
    main()
