"""``python -m napari_stnltv`` is the command ``stnltv``."""

import sys

from napari_stnltv.cli import main

if __name__ == "__main__":
    sys.exit(main())
