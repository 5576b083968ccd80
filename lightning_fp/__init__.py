"""Where the state of an SDE will be, and how wrong that answer can be.

The public names are listed in `__init__.pyi`.
"""

import sys

import lazy_loader

from lightning_fp.moved import MovedModules
from lightning_fp.runtime.garbage_collection import collecting_rarely

sys.meta_path.insert(0, MovedModules())

__version__ = "0.1.0"
_imported, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    with collecting_rarely():
        return _imported(name)
