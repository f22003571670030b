"""Every example is run: by a test of its numbers, or by `make doc`, which fails unless it draws its picture."""

import re
from pathlib import Path

TESTS = Path(__file__).parent


def test_each_example_is_drawn_in_the_manual_or_has_a_test():
    manual = "".join(page.read_text(encoding="utf-8") for page in (TESTS.parent / "doc").rglob("*.rst"))
    tests = "".join(path.read_text(encoding="utf-8") for path in TESTS.glob("test_*.py"))
    examples = {path.stem for path in (TESTS.parent / "python_examples").glob("*.py")}
    undrawn = examples - set(re.findall(r"example-figure:: (\w+)", manual))
    assert len(examples) > 5 and [name for name in undrawn if name not in tests] == []
