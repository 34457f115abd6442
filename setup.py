"""Build the CPU kernels if there is a compiler. Everything else about the package is in setup.cfg."""

import importlib.util
import sysconfig
import zlib
from pathlib import Path

from setuptools import Extension, setup

SOURCES = sorted(path for kind in ("*.cc", "*.h") for path in Path("cold_jax/_kernels/native").glob(kind))
JAXLIB = importlib.util.find_spec("jaxlib")
HAS_STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")  # Free-threaded Python has none.

kernels = Extension(
    "cold_jax._kernels._native",
    [str(path) for path in SOURCES if path.suffix == ".cc"],
    depends=list(map(str, SOURCES)),
    include_dirs=[str(Path(JAXLIB.origin).with_name("include"))] if JAXLIB and JAXLIB.origin else [],
    define_macros=[("SOURCES_CHECKSUM", f"{zlib.crc32(b''.join(map(Path.read_bytes, SOURCES)))}u")],
    extra_compile_args=["-std=c++17", "-O3", "-g0", "-ffp-contract=fast", "-fno-trapping-math", "-fvisibility=hidden"],
    language="c++",
    optional=True,
    py_limited_api=HAS_STABLE_ABI,  # The library is loaded through ctypes and never calls Python's C API.
)

wheel = {"py_limited_api": "cp311"} if HAS_STABLE_ABI else {}
setup(ext_modules=[kernels], options={"bdist_wheel": wheel, "build_ext": {"parallel": 2}})
