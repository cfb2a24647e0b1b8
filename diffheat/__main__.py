"""`python -m diffheat` is the `diffheat` command."""

from diffheat.cli import main

raise SystemExit(main())
