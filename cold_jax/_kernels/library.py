"""Load the compiled kernels and register them with XLA, or find out why they cannot be used."""

import ctypes
import functools
import importlib.machinery
import importlib.metadata
import importlib.util
import os
import re
import zlib
from pathlib import Path
from typing import NamedTuple

import jax

from cold_jax._utils.platforms import has_accelerator

_NAMES = "dense", "sparse", "mix", "blend", "norm", "rotate", "rotate_to_signs", "rotate_back", "nearest_e8", "largest"
_VARIABLE = "COLD_JAX_KERNELS"
_WIDEST_BYTES = {"": 64, "1": 64, "on": 64, "true": 64, "avx2": 32, "plain": 16, "0": 0, "off": 0, "false": 0}
_INSTALL_AGAIN = (
    "install cold-jax again, with pip's options --force-reinstall --no-deps --no-cache-dir, where there is a C++17 "
    "compiler, GCC or Clang"
)

# JAX makes this part of every compiled program's cache key, so a change takes effect at once.
switched_on = jax.make_user_context(True)


class Status(NamedTuple):
    instructions: str | None
    obstacle: str = ""


def status() -> Status:
    if has_accelerator():
        return Status(None, f"JAX's default backend is {jax.default_backend()}")
    return _load() if switched_on.value else Status(None, "they are switched off by cj.kernels.disabled()")


def in_use() -> bool:
    return status().instructions is not None


@functools.cache
def _load() -> Status:
    given = os.environ.get(_VARIABLE, "")
    if (widest := _WIDEST_BYTES.get(given.strip().lower())) is None:
        raise ValueError(f"The environment variable {_VARIABLE} must be on, off, avx2 or plain, found {given!r}.")
    if not widest:
        return Status(None, f"they are switched off by {_VARIABLE}={given}")
    if (path := _library_path()) is None:
        return Status(None, f"they were not built; {_INSTALL_AGAIN}")
    try:
        return _register(ctypes.CDLL(path), widest)
    except (OSError, AttributeError, jax.errors.JaxRuntimeError) as error:
        return Status(None, f"they could not be loaded ({error}); {_INSTALL_AGAIN}")


def _library_path() -> str | None:
    """Python that is started in a clone imports the clone, but after `pip install .` the library is in the install."""
    if spec := importlib.util.find_spec("cold_jax._kernels._native"):
        return spec.origin
    installs = importlib.metadata.distributions(name="cold-jax")
    folders = [str(install.locate_file("cold_jax/_kernels")) for install in installs]
    spec = importlib.machinery.PathFinder.find_spec("_native", folders)
    return spec.origin if spec else None


def _register(library: ctypes.CDLL, widest_bytes: int) -> Status:
    library.sources_checksum.restype, library.prepare.restype = ctypes.c_uint32, ctypes.c_char_p
    sources = sorted(path for kind in ("*.cc", "*.h") for path in Path(__file__).with_name("native").glob(kind))
    # An editable install keeps its library when the sources change, and would then misread its operands.
    if library.sources_checksum() != zlib.crc32(b"".join(map(Path.read_bytes, sources))):
        return Status(None, f"they were built from other sources; {_INSTALL_AGAIN}")
    major, minor = _running_abi()
    if (instructions := library.prepare(major, minor, widest_bytes)) is None:
        return Status(None, f"they were not built for this jaxlib's ABI; {_INSTALL_AGAIN}")
    for name in map("cold_jax_{}".format, _NAMES):
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(library, name)), platform="cpu")
    return Status(instructions.decode())


def _running_abi() -> tuple[int, int]:
    header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text("utf-8")
    found = dict(re.findall(r"#define XLA_FFI_API_(MAJOR|MINOR) (\d+)", header))
    return int(found.get("MAJOR", -1)), int(found.get("MINOR", -1))
