"""`python -m polydg_mpi`, which is the command `polydg`."""

import sys

from polydg_mpi.cli.main import main

sys.exit(main())
