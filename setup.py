"""Records the commit in a package that is built from a checkout. All else is in setup.cfg."""

import runpy
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py


class BuildWithCommit(build_py):
    def run(self) -> None:
        super().run()
        version = runpy.run_path(str(Path(__file__).resolve().parent / "triqs_prony" / "version.py"))
        if (folder := Path(self.build_lib, "triqs_prony")).is_dir():  # an editable install copies nothing
            (folder / version["COMMIT_FILE"]).write_text(version["git_hash"](), "ascii")


setup(cmdclass={"build_py": BuildWithCommit})
