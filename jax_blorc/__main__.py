import sys

from jax_blorc.cli import main

sys.exit(main())
