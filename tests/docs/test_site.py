"""The built site has every public name, command and flag, and needs no other host."""

import html
import inspect
import os
import pkgutil
import re
import subprocess
import sys
from functools import cached_property
from importlib import import_module

import click
import pytest
from docs.pages import ROOT

import mxl_torch
from mxl_torch.cli import main

pytestmark = pytest.mark.slow

MODULES = [
    name
    for _, name, _ in pkgutil.iter_modules(mxl_torch.__path__, "mxl_torch.")
    if "._" not in name and hasattr(import_module(name), "__all__")
]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The HTML of each page, by its path without the suffix."""
    folder = tmp_path_factory.mktemp("site")
    done = subprocess.run(
        [sys.executable, "-m", "mkdocs", "build", "--site-dir", folder],
        cwd=ROOT,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return {
        page.relative_to(folder).with_suffix("").as_posix(): page.read_text("utf-8")
        for page in folder.rglob("*.html")
    }


def public_paths(module):
    for name in module.__all__:
        yield f"{module.__name__}.{name}"
        if inspect.isclass(value := getattr(module, name)):
            source = inspect.getsource(value)
            for attribute, member in vars(value).items():
                is_method = inspect.isroutine(member) or isinstance(
                    member, property | cached_property
                )
                # scikit-learn adds methods of its own to a subclass.
                is_ours = f"def {attribute}(" in source
                if is_method and is_ours and not attribute.startswith("_"):
                    yield f"{module.__name__}.{name}.{attribute}"


def ids(page):
    return set(re.findall(r'\bid="(mxl_torch\.[\w.]+)"', page))


def test_the_top_level_names_are_listed(site):
    assert ids(site["docs/reference/api"]) == {f"mxl_torch.{name}" for name in mxl_torch.__all__}


@pytest.mark.parametrize("name", MODULES)
def test_every_public_name_and_method_is_in_the_reference(site, name):
    page = site[f"docs/reference/{name.removeprefix('mxl_torch.')}"]
    assert set(public_paths(import_module(name))) <= ids(page)


@pytest.mark.parametrize("name", MODULES)
def test_the_reference_names_no_internal_module(site, name):
    page = site[f"docs/reference/{name.removeprefix('mxl_torch.')}"]
    assert set(re.findall(rf"{name}\.(\w+)", page)) == set(import_module(name).__all__)


@pytest.mark.parametrize("name", ["", *main.commands])
def test_every_command_and_flag_is_in_the_reference(site, name):
    command = main.commands.get(name, main)
    sections = re.findall(
        r'<h[23] id="([\w-]+)"(.*?)(?=<h[23]|</article)', site["docs/reference/commands"], re.S
    )
    section = html.unescape(dict(sections)[f"mxl-{name}".rstrip("-")])
    options = [option for option in command.params if isinstance(option, click.Option)]
    flags = {flag for option in options for flag in option.opts + option.secondary_opts}
    assert flags <= set(re.findall(r"--?\w[\w-]*", section))


def test_doctests_are_shown_as_code(site):
    assert any("&gt;&gt;&gt;" in page for page in site.values())
    for name, page in site.items():
        prose = re.sub(r"<code.*?</code>", "", page, flags=re.S)
        assert not re.search(r"&gt;&gt;&gt;|(<blockquote>\s*){3}", prose), name


def test_nothing_is_loaded_from_another_host(site):
    for name, page in site.items():
        assert not re.findall(r'<(?:link|script|img|iframe)\b[^>]*="(?:https?:)?//.*', page), name
