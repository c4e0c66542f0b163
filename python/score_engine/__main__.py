"""`python -m score_engine` is the `engine` command."""

import sys

from ._command import main

sys.exit(main())
