"""Optional packages, imported late, with the command that installs a missing one."""

import json
import sys
from importlib import import_module
from typing import Any
from urllib.parse import urlsplit, urlunsplit

# As in pyproject.toml, which leaves a package out where its lack of a wheel would stop the whole install.
LEFT_OUT_FROM = {"scipy": (3, 16), "h5py": (3, 15), "hdf5plugin": (3, 15)}


class MissingExtra(ImportError):
    """An optional package is needed. The message has the install command."""


def install_command(extra: str) -> str:
    """The project is not on PyPI, so the command names the place that it was installed from."""
    from importlib import metadata

    try:
        origin = json.loads(metadata.distribution("momenti-gpu").read_text("direct_url.json") or "{}")
    except metadata.PackageNotFoundError:
        origin = {}
    if "vcs_info" not in origin:
        return f'pip install ".[{extra}]" (in the momenti-gpu folder)'
    url = urlsplit(origin["url"])
    public = urlunsplit(url._replace(netloc=url.netloc.rpartition("@")[2]))
    return f'pip install "momenti-gpu[{extra}] @ {origin["vcs_info"]["vcs"]}+{public}"'


def require(module: str, extra: str, purpose: str) -> Any:
    """Imports the module, or says which extra this purpose needs."""
    try:
        return import_module(module)
    except (ImportError, OSError) as error:
        package = module if module.startswith("backports") else module.partition(".")[0]
        is_left_out = sys.version_info >= LEFT_OUT_FROM.get(package, (4,))
        cure = f"pip install {package}, if it has a build for this Python" if is_left_out else install_command(extra)
        raise MissingExtra(f"{purpose} needs {package}: run {cure}.") from error
