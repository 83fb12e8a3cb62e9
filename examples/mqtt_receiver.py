"""The same as `sod-codesign receive`, whose default is plain messages on plant/NAME."""

import sys

from codesign.cli import main

sys.exit(main(["receive", *sys.argv[1:]]))
