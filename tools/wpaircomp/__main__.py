"""`python -m wpaircomp`."""

from wpaircomp.cli import main

if __name__ == "__main__":
    main()
