"""Makes `python -m shift_edge` run the `shift-edge` command."""

import sys

from .cli import main

sys.exit(main())
