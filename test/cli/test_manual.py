"""The tutorial's commands print what it says, and the manual's links lead somewhere."""

import os
import re
import subprocess
from importlib.util import find_spec
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e-?\d+)?")


def test_the_tutorial(tmp_path):
    steps = re.findall(r"```bash\n(.*?)```\s+```text\n(.*?)```", (ROOT / "docs" / "tutorial.md").read_text(), re.DOTALL)
    (tmp_path / "benchmarks").symlink_to(ROOT / "benchmarks")
    assert len(steps) == 5
    for commands, expected in steps[: None if find_spec("rclpy") else -1]:
        options = {"cwd": tmp_path, "env": os.environ | {"COLUMNS": "80"}, "capture_output": True, "text": True}
        done = subprocess.run(["bash", "-ec", commands], check=False, **options)
        assert done.returncode == 0, done.stderr
        words = " ".join(NUMBER.sub("#", done.stdout).split())
        for part in expected.split("...\n"):
            # Which errors of odometry are ruled out, and so not printed, differs from run to run.
            for line in (each for each in part.splitlines() if not each.startswith("Learned odometry")):
                assert " ".join(NUMBER.sub("#", line).split()) in words, done.stdout
        for error in re.findall(r"ligned RMSE:? ([\d.]+) m", done.stdout):
            assert float(error) < 0.6


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_links(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
