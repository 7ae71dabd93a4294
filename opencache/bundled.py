"""Where the files of `config/` are: in the wheel, or in the checkout that this runs from."""

from pathlib import Path

_PACKAGE = Path(__file__).parent
BUNDLED = _PACKAGE / "share" if (_PACKAGE / "share").is_dir() else _PACKAGE.parent / "config"
