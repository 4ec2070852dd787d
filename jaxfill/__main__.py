import sys

from jaxfill.cli import main

sys.exit(main())
