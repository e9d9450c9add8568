"""`python -m shift_edge` is `shift-edge`."""

import sys

from .cli import main

sys.exit(main())
