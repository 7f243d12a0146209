"""`python -m torchsub`, which is the same as the `torchsub` command."""

from ._cli.main import main

raise SystemExit(main())
