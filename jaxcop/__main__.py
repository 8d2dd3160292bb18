import sys

from jaxcop.cli import main

sys.exit(main())
