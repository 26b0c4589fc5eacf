"""Optional packages, imported late, with the command that installs a missing one."""

import json
from importlib import import_module
from typing import Any
from urllib.parse import urlsplit, urlunsplit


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
        raise MissingExtra(f"{purpose} needs {package}: run {install_command(extra)}.") from error
