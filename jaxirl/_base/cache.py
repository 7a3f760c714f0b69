"""Keep compiled programs between processes."""

import contextlib
import hashlib
import importlib
import os
import platform
import time
import zlib
from pathlib import Path

import platformdirs

from jaxirl._base.errors import InputError

_MOST_BYTES = 2**30
_LEAST_SECONDS = 0.05
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
_CLOCK_STEP = 2  # The coarsest that a file system keeps its times, in seconds.


def _processor() -> str:
    """Programs are compiled for one instruction set, and a cluster's nodes may share a home folder."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256((platform.machine() + features).encode()).hexdigest()[:12]


def _own_folder() -> Path:
    return platformdirs.user_cache_path("jaxirl") / _processor()


def _is_usable(folder: Path) -> bool:
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    return folder.is_dir() and os.access(folder, os.W_OK)


def _is_whole(entry: bytes) -> bool:
    """JAX compresses an entry with Zstandard if Python has that, and otherwise with zlib."""
    try:
        if not entry.startswith(_ZSTANDARD):
            return bool(zlib.decompress(entry))
        for name in ("compression.zstd", "zstandard"):
            with contextlib.suppress(ImportError):
                return bool(importlib.import_module(name).decompress(entry))
    except Exception:  # Each library has an error of its own.
        return False
    return True  # Another Python wrote it, and this one cannot tell.


def _remove_damaged(folder: Path) -> None:
    """JAX never replaces an entry, even one that a full disk cut short. Each is checked once after it is written."""
    stamp = folder / ".checked"
    began = time.time()
    with contextlib.suppress(OSError):
        checked = stamp.stat().st_mtime if stamp.exists() else 0
        for entry in folder.glob("*-cache"):
            last_used = entry.with_name(entry.name.removesuffix("-cache") + "-atime")
            if entry.stat().st_mtime >= checked and not _is_whole(entry.read_bytes()):
                entry.unlink()
                last_used.unlink(missing_ok=True)
            elif not last_used.exists():  # Without it, JAX fails to store any other entry.
                last_used.write_bytes(time.time_ns().to_bytes(8, "little"))
        stamp.touch()
        os.utime(stamp, (began - _CLOCK_STEP, began - _CLOCK_STEP))


def cache_through_environment() -> None:
    """For a process that has not imported JAX yet. A user's own JAX cache settings win."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        if not _is_usable(_own_folder()):
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(_own_folder())
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_MOST_BYTES))
    _remove_damaged(Path(os.environ["JAX_COMPILATION_CACHE_DIR"]))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", str(_LEAST_SECONDS))


def use_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep the programs that XLA compiles on disk, up to 1 GiB, so that a new process need not wait for them.

    This changes JAX's settings for the whole process. JAX runs what it finds there, so keep the folder to yourself.

    Args:
        folder: by default the one that the command line uses.

    Returns:
        The folder.

    Example:
        >>> jaxirl.use_compilation_cache("compiled").name
        'compiled'
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    chosen = Path(folder or os.environ.get("JAX_COMPILATION_CACHE_DIR") or _own_folder()).expanduser()
    if not _is_usable(chosen):
        raise InputError(f"{chosen} cannot be written, so it cannot hold the compilation cache. Give another folder.")
    _remove_damaged(chosen)
    jax.config.update("jax_compilation_cache_dir", str(chosen))
    jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)
    compilation_cache.reset_cache()  # JAX decides whether to use one at its first compilation.
    return chosen
