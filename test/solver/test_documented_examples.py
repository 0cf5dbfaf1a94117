"""The examples in docs/python.md run, and their assertions hold."""

import re
from pathlib import Path


def test_the_python_page():
    page = (Path(__file__).parents[2] / "docs" / "python.md").read_text()
    program = "\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    assert program.count("assert") >= 4
    exec(compile(program, "docs/python.md", "exec"), {"__name__": __name__})
