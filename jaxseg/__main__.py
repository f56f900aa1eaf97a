import sys

from jaxseg._cli.main import main

sys.exit(main())
