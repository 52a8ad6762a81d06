"""The manual's examples run, its links lead somewhere, and its references are complete."""

import re
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest
from click.testing import CliRunner

import romocp
from romocp.cli.main import main
from romocp.description import schema
from romocp.files.examples import examples

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def text(name):
    return PAGES[name].read_text("utf-8")


def blocks(name):
    """Each block of code as (language, code). A language with more words after it is left alone."""
    return re.findall(r"^```([^\n]*)\n(.*?)^```$", text(name), re.MULTILINE | re.DOTALL)


@pytest.mark.filterwarnings("ignore::romocp.errors.Notice")
@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name)])
def test_examples_run(name, tmp_path, monkeypatch):
    """A TOML block that begins with `# NAME.toml` is saved as that; `console` blocks are commands."""
    monkeypatch.chdir(tmp_path)
    for path in examples().values():
        shutil.copy(path, tmp_path)
    names = {"__name__": "manual"}
    for language, code in blocks(name):
        if language == "toml":
            tables = tomllib.loads(code)
            if file := re.match(r"# (\w+\.toml)", code):
                Path(file[1]).write_text(code, "utf-8")
            if {"mesh", "objective"} <= tables.keys():
                assert romocp.Problem.from_dict(tables).title == tables.get("title", "")
        elif language == "python":
            exec(compile(code, name, "exec"), names)
        elif language == "console":
            for command in re.findall(r"^\$ romocp (.*)", code, re.MULTILINE):
                result = CliRunner().invoke(main, shlex.split(command, comments=True), catch_exceptions=False)
                assert result.exit_code == 0, result.output


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    for name, path in PAGES.items():
        for target in re.findall(r"\]\((?!#|http)([^)#]+)", text(name)):
            assert (path.parent / target).exists(), (name, target)
        assert name == "README.md" or f"docs/{name}" in text("README.md")


def test_every_key_option_and_public_name_is_documented():
    keys = {key for table in schema.Table.__subclasses__() for key in table.model_fields}
    words = set(re.findall(r"\w+", text("problem-file.md")))
    assert keys - words <= {"constant", "operators"}
    assert set(romocp.__all__) <= set(re.findall(r"\w+", text("python.md")))
    commands = [main.get_command(None, name) for name in main.list_commands(None)]
    options = {max(p.opts, key=len) for command in commands for p in command.params if p.opts[0][0] == "-"}
    assert options <= set(re.findall(r"--[\w-]+", text("commands.md")))
