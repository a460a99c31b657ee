"""The three lists of requirements stay in step, and the installed package works."""

import os
import re
import subprocess
import sys
import tomllib

import pytest
import yaml
from support import ROOT, run_python

import pyldfr
from pyldfr._r.installation import PACKAGES

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
BASE_R = {"base", "stats", "splines", "tools", "utils"}


def test_environment_pyproject_and_r_scripts_agree():
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    extras = PROJECT["optional-dependencies"]
    python = {f"python{PROJECT['requires-python']}", "pip", ".", *PROJECT["dependencies"]}
    python |= {requirement for extra in ("r", "plot", "files") for requirement in extras[extra]}
    listed = {entry.replace("matplotlib-base", "matplotlib") for entry in conda + pip["pip"]}
    assert {entry for entry in listed if not entry.startswith("r-")} == python

    code = "".join(re.sub("#.*", "", path.read_text()) for path in (ROOT / "r_scripts").glob("*.R"))
    loaded = set(re.findall(r"(\w+)::", code)) - BASE_R
    assert "library(" not in code
    from_conda = {re.split("[>=]", entry)[0][2:] for entry in conda if entry.startswith("r-")}
    assert from_conda == loaded | {"base"}
    assert {package for packages in PACKAGES.values() for package in packages} == loaded
    assert "r-mgcv>=1.9" in conda


def python(*arguments):
    subprocess.run([sys.executable, "-m", *map(str, arguments)], check=True, capture_output=True)


@pytest.mark.r
@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.slow)])
def test_installed_outside_the_checkout_it_fits(source, tmp_path):
    if source == "wheel":
        python("build", "--no-isolation", "--outdir", tmp_path, ROOT)
        requirement = next(tmp_path.glob("*.whl"))
    else:
        git = ["git", "--git-dir", tmp_path / "repository", "--work-tree", ROOT]
        author = ["-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"]
        for command in (["init"], ["add", "."], [*author, "commit", "-m", "The working tree"]):
            subprocess.run([*git, *command], cwd=ROOT, check=True, capture_output=True)
        requirement = f"git+{(tmp_path / 'repository').as_uri()}"
    site = tmp_path / "site"
    python("pip", "install", "--no-deps", "--no-build-isolation", "--no-index", "--target", site, requirement)
    code = """
        import pyldfr, support
        from pyldfr._r.rscript import scripts_folder
        model = pyldfr.LDFR(**support.PYTHON | {"engine": "nlme"}).fit(support.small())
        print(scripts_folder(), model.score(support.small()) > 0.9)
    """
    printed = run_python(code, env=os.environ | {"PYTHONPATH": str(site)}, cwd=tmp_path)
    assert printed == f"{site / 'pyldfr/r_scripts'} True\n"
    assert (site / "pyldfr/py.typed").exists()
    if source == "wheel":
        on_pypi = next(site.glob("*.dist-info/METADATA")).read_text()
        assert "scalar-on-function" in on_pypi


@pytest.mark.slow
def test_a_type_checker_objects_to_a_misspelt_option(tmp_path):
    (tmp_path / "script.py").write_text(
        "import pyldfr\n"
        "pyldfr.LDFR(subject='id', time='t', curves=['w_*'], family='poisson').gamma([0.5])\n"
        "pyldfr.LDFR(subject='id', time='t', curves='w_*', family='poison')\n"
        "pyldfr.load('model.ldfr').predictt\n"
    )
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "script.py"]
    said = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    assert re.findall(r"script.py:(\d): error", said) == ["3", "4"]


def test_the_conda_recipe_brings_all_that_the_environment_does():
    recipe, environment = (yaml.safe_load((ROOT / x).read_text()) for x in ("recipe.yaml", "environment.yml"))
    wanted = {x for x in environment["dependencies"] if isinstance(x, str)} - {"pip"}
    assert {x.replace(" ", "") for x in recipe["requirements"]["run"]} == wanted
    assert recipe["context"]["version"] == pyldfr.__version__
