import sys

from lightning_fp.cli import main

sys.exit(main())
