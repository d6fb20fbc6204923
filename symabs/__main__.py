"""`python -m symabs`."""

from symabs.cli import main

if __name__ == "__main__":
    main(prog_name="symabs")
