"""`python -m mejax`."""

from .cli import main

main()
