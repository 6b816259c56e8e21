"""Runs the comparison, which lives in a module that worker processes can import."""

from .compare import main

if __name__ == "__main__":
    main()
