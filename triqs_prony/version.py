"""The version, in the form that TRIQS applications give it, and that of the saved format."""

from contextlib import suppress
from pathlib import Path

__version__ = "0.3.0"
version = __version__

# What marks a saved result in an archive, and the layout that doc/saved_format.rst describes.
RESULT_TAG = "TriqsPronyResult"
# The key of a result is that of its real-frequency function, with this ending.
RESULT_ENDING = "_result"
FORMAT_VERSION = 1
# setup.py writes this into a package that it builds.
COMMIT_FILE = "commit.txt"


def git_hash() -> str:
    """The commit that the package was built from or runs in, or "unknown"."""
    import subprocess

    package = Path(__file__).resolve().parent
    with suppress(OSError, subprocess.CalledProcessError):
        if (package / COMMIT_FILE).exists():
            return (package / COMMIT_FILE).read_text("ascii")
        if (package.parent / ".git").exists():
            command = ["git", "-C", str(package.parent), "rev-parse", "HEAD"]
            return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    return "unknown"


def show_version() -> None:
    """Print the version.

    >>> from triqs_prony.version import show_version
    >>> show_version()  # doctest: +ELLIPSIS
    <BLANKLINE>
    You are using triqs_prony version ...
    """
    print(f"\nYou are using triqs_prony version {version}\n")


def show_git_hash() -> None:
    """Print the commit. It is unknown if the package was built outside a checkout.

    >>> from triqs_prony.version import show_git_hash
    >>> show_git_hash()  # doctest: +ELLIPSIS
    <BLANKLINE>
    You are using triqs_prony git hash ...
    """
    print(f"\nYou are using triqs_prony git hash {git_hash()}\n")
