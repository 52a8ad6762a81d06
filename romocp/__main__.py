"""`python -m romocp` is the `romocp` command."""

from romocp.cli.main import main

if __name__ == "__main__":
    main(prog_name="romocp")
