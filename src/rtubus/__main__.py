"""`python -m rtubus`."""

from rtubus.cli import main

if __name__ == "__main__":
    main(prog_name="rtubus")
