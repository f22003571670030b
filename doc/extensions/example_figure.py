"""``.. example-figure:: NAME`` runs python_examples/NAME.py and shows the NAME.png that it draws."""

import os
import subprocess
import sys
from pathlib import Path

from matplotlib.image import imread
from sphinx.directives.patches import Figure

ROOT = Path(__file__).resolve().parents[2]
FIGURES = "_build/figures"
LEAST_CONTRAST = 0.02


class ExampleFigure(Figure):
    def run(self):
        environment = self.state.document.settings.env
        script = ROOT / "python_examples" / f"{self.arguments[0]}.py"
        picture = Path(environment.srcdir) / FIGURES / f"{script.stem}.png"
        if not script.exists():
            raise self.error(f"there is no example {script}")
        sources = [script, *(ROOT / "triqs_prony").rglob("*.py")]
        for source in sources:
            environment.note_dependency(str(source))
        if not picture.exists() or picture.stat().st_mtime < max(source.stat().st_mtime for source in sources):
            picture.parent.mkdir(parents=True, exist_ok=True)
            picture.unlink(missing_ok=True)
            command = [sys.executable, str(script), str(picture.parent)]
            done = subprocess.run(command, env=os.environ | {"MPLBACKEND": "Agg"}, capture_output=True, text=True)
            if done.returncode or not picture.exists():
                raise self.error(f"{script.name} drew no {picture.name}:\n{done.stderr}")
            if imread(picture)[..., :3].std() < LEAST_CONTRAST:
                raise self.error(f"{script.name} drew a blank picture")
        self.arguments[0] = f"/{FIGURES}/{picture.name}"
        self.options.setdefault("alt", f"The picture that {script.name} draws")
        return super().run()


def setup(app):
    app.add_directive("example-figure", ExampleFigure)
    return {"parallel_read_safe": False}
