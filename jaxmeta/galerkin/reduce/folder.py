"""Where work is kept between runs. `JAXMETA_CACHE` names the folder, or is `off`."""

import os
from pathlib import Path

import platformdirs

MODEL_BYTES, COMPILED_BYTES = 1_500_000_000, 500_000_000


def cache_folder() -> Path | None:
    setting = os.environ.get("JAXMETA_CACHE", "").strip()
    if setting.lower() in ("off", "0", "false", "no", "none"):
        return None
    return Path(setting).expanduser() if setting else platformdirs.user_cache_path("jaxmeta")
