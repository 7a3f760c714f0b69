import doctest
import inspect
import re
import shlex
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import jaxirl
from jaxirl._assembly.schema import SCHEMA
from jaxirl._cli import commands
from jaxirl._cli.main import execute

ROOT = Path(__file__).resolve().parents[2]
BLOCK = re.compile(r"```(python|console|toml)\n(.*?)```", re.DOTALL)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, text in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(text, names)
        elif language == "toml":
            name = re.match(r"# (\S+\.toml)\n", text)
            Path(name[1] if name else "example.toml").write_text(text, "utf-8")
            assert jaxirl.Scenario(name[1] if name else "example.toml").build().steps
        else:
            for line in text.splitlines():
                assert execute(shlex.split(line)[2:]) == 0, line
    plt.close("all")


def blocks(language):
    pages = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
    return [text for page in pages for text in re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)]


def test_commands_that_need_a_users_files_are_at_least_understood():
    helps = [inspect.getdoc(each) for each in vars(commands).values() if inspect.isfunction(each) and each.__doc__]
    examples = [example for text in helps for example in re.findall(r"Example: `jaxirl (.*)`", text)]
    assert len(examples) == len([name for name in commands.app if not name.startswith("-")])
    for line in [*examples, *re.findall(r"\bjaxirl ([^&\n]*)", "".join(blocks("sh")))]:
        words = shlex.split(line, comments=True)
        assert commands.app.parse_args(words, exit_on_error=False, print_error=False)[0].__name__ == words[0]


def test_the_extensions_in_the_architecture_work(tmp_path):
    (tmp_path / "examples.py").write_text("\n".join(blocks("py")), "utf-8")
    # The registries are read once, so they are extended in a process of their own.
    subprocess.run([sys.executable, Path(__file__).with_name("extended.py"), tmp_path / "examples.py"], check=True)


def test_the_api_reference_has_every_public_name():
    pages = "".join(page.read_text() for page in ROOT.glob("docs/api/*.rst"))
    assert set(jaxirl.__all__) <= set(re.findall(r":: jaxirl\.(\w+)", pages))


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE) if anchor else []
            assert not anchor or anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings], (
                anchor
            )


def test_the_scenario_reference_matches_the_code():
    rows = re.findall(r"^\| (`.*?`) \| (.*?) \|", (ROOT / "docs/scenario.md").read_text("utf-8"), re.MULTILINE)
    documented = {key: default for keys, default in rows for key in re.findall("`(.*?)`", keys)}
    assert set(documented) == {key for key in SCHEMA.keys if key.count(".") < 2 or not key.startswith("learning.")}
    for key, text in documented.items():
        value = SCHEMA.validated({"plant": {}})
        for name in key.split("."):
            value = getattr(value, name)
        shown = (
            str(value).lower() if isinstance(value, str | bool) else f"{value:g}" if value not in (None, {}) else None
        )
        expected = {shown} if shown else {"none", "auto"}
        assert text in expected, key


@pytest.mark.parametrize("name", jaxirl.__all__)
def test_public_names_explain_themselves(name):
    public = getattr(jaxirl, name)
    members = [x for key, x in vars(public).items() if key[0] != "_" and isinstance(x, property | type(inspect.getdoc))]
    for each in (public, *members):
        assert inspect.getdoc(each).splitlines()[0].endswith("."), each
    if inspect.isfunction(public):
        described = re.findall(r"\w+", " ".join(re.findall(r"^    ([\w, ]+):", inspect.getdoc(public), re.MULTILINE)))
        assert set(inspect.signature(public).parameters) <= set(described)
        assert ">>>" in public.__doc__


@pytest.mark.parametrize("name", [name for name in jaxirl.__all__ if ">>>" in getattr(jaxirl, name).__doc__])
def test_docstring_examples(name, tmp_path, monkeypatch, compilation_cache):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        getattr(jaxirl, name).__doc__, {"jaxirl": jaxirl, "jax": jax}, name, None, 0
    )
    try:
        assert doctest.DocTestRunner().run(example).failed == 0
    finally:
        jaxirl.use_compilation_cache(compilation_cache)
