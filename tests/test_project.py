"""The promises that hold across the package: imports, public names, docs and examples."""

import ast
import re
import runpy
import shlex
import shutil
from graphlib import TopologicalSorter
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import recbole_damf
from recbole_damf.methods.registry import METHODS
from tests.helpers import ROOT

LAYERS = [
    *("cli", "leaderboards", "tuning", "diagnosis", "bridge", "training", "methods", "core"),
    *("serving", "model", "choice", "propensity", "metrics", "datasets", "io", "data"),
]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def imported_by(file):
    tree = ast.parse(file.read_text())
    # What is imported only for annotations is never loaded.
    tree.body = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECKING")]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_a_folder_imports_only_from_folders_below_it():
    package = ROOT / "recbole_damf"
    assert {path.parent.name for path in package.glob("*/__init__.py")} == set(LAYERS)
    basics = [file.stem for file in package.glob("[!_]*.py")]
    for file in package.rglob("*.py"):
        home = file.relative_to(package).parts[0]
        if home in ("__init__.py", "__main__.py"):
            continue
        allowed = basics + (LAYERS[LAYERS.index(home) :] if home in LAYERS else [])
        for top, *rest in imported_by(file):
            assert top != "recbole_damf" or rest[0] in allowed, (file, rest)
            assert top != "recbole" or home == "bridge", file
            assert top != "lightning", file
            assert home not in ("datasets", "io", "data") or not top.startswith(("torch", "pytorch")), file


def test_no_file_imports_itself_by_way_of_others():
    files = {file.relative_to(ROOT).with_suffix("").parts: file for file in (ROOT / "recbole_damf").rglob("*.py")}
    files = {name[:-1] if name[-1] == "__init__" else name: file for name, file in files.items()}
    imports = {
        name: {tuple(path) if tuple(path) in files else tuple(path[:-1]) for path in imported_by(file)}
        for name, file in files.items()
    }
    assert ("recbole_damf", "training", "fit") in imports["recbole_damf", "bridge", "trainer"]
    TopologicalSorter(imports).prepare()


def test_the_public_names():
    released = """
        AllRank Batch CausE DAMF DamfError DataError GradedNDCG GradedRecall MAE MF MFDR MFIPS MSE Method RMSE Ratings
        Recommender Search Settings SettingsError Study TrainingData TrainingError __version__ choose_beta config_path
        convert_cm100k convert_coat convert_kuairand convert_kuairec
        convert_table convert_yahoo_r3 diagnose leaderboard load_dataset load_model register simulate
        survey train tune
        ASIPS AutoDebias BayesMF CVIB DRMSE Feature MRDR SNIPS StableDR TDR calibrate register_backbone
        RatingsDataModule
    """
    assert sorted(recbole_damf.__all__) == sorted(released.split())
    for name in released.split():
        assert getattr(recbole_damf, name)


def test_the_settings_page_matches_the_code():
    assert runpy.run_path(ROOT / "docs/settings_page.py")["page"]() == (ROOT / "docs/settings.md").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        # The build checks the headings that it generates.
        if anchor and file.name not in ("commands.md", "python.md"):
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_readmes_commands_run(cli, shared_data):
    """Coat comes from a local copy, not by download, and the leaderboard is cut short."""
    shutil.copytree(ROOT / "examples", "examples")
    blocks = re.findall(r"```(sh|python)\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    lines = [line for kind, block in blocks if kind == "sh" for line in block.splitlines()]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("recbole-damf")]
    assert len(commands) >= 5
    for words in commands:
        words = [shared_data / "coat" if word == "--download" else word for word in words]
        words = [next(Path().glob(word)) if "*" in str(word) else word for word in words]
        assert cli(*words, *["--seeds=1", "--epochs=5"] * (words[0] == "leaderboard")).stdout
    (code,) = [block for kind, block in blocks if kind == "python"]
    exec(code, {})
    assert list(Path("saved").glob("DAMF-coat-*.pth"))


@pytest.mark.parametrize(
    ("example", "printed"),
    [
        ("with_recbole", r"'mse': .*'recall@5'"),
        ("plain_lightning", r"(?s)test_mse.*items 1 and 2: tensor.*score"),
        ("two_devices", r"(?s)1 device\(s\): \{'mse': (\d\.\d\d).*2 device\(s\): \{'mse': \1"),
        ("own_csv", r"001 +3 +sim-"),
        ("tuning", r"Best of 10 trials"),
        ("own_backbone", r"(?s)(backbone=(Bounded|Distance)\) +\d\.\d+.*){2}"),
        ("new_method", r"Pull +0\.\d+ .* -0\.\d+ \["),
    ],
)
def test_the_examples_run(example, printed, cli, capsys):
    cli("simulate", "--name=sim", "--users=150")
    registered = dict(METHODS)
    try:
        runpy.run_path(str(ROOT / "examples" / f"{example}.py"), run_name="__main__")
    finally:
        METHODS.clear()
        METHODS.update(registered)
    assert re.search(printed, capsys.readouterr().out)


def test_the_notebook_runs_and_calibration_lowers_its_error(tmp_path, monkeypatch):
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    notebook = nbformat.read(ROOT / "examples/log_to_calibrated_model.ipynb", as_version=4)
    NotebookClient(notebook, timeout=240, startup_timeout=240).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    before, after = map(float, re.findall(r"MSE (\S+) on all", "".join(output.get("text", "") for output in outputs)))
    assert after < 0.9 * before
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 2
