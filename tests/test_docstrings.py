"""Each public name has an example in its docstring, and the example runs as it is shown."""

import doctest
import shutil
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning import Trainer

import recbole_damf
from recbole_damf.methods.registry import METHODS
from recbole_damf.model.backbone_registry import BACKBONES
from tests.helpers import ROOT

pytestmark = pytest.mark.slow
PUBLIC = {name: getattr(recbole_damf, name) for name in recbole_damf.__all__ if name != "__version__"}


def write_made_up_studies(folder):
    """In the layouts of the published ones."""
    ratings = np.random.default_rng(0).integers(1, 5, (12, 9))
    users, items = (ids.ravel() + 1 for ids in np.indices(ratings.shape))
    views = pd.DataFrame({"user_id": users, "video_id": items, "watch_ratio": ratings.ravel(), "is_like": items % 2})
    logs = ["standard_4_08_to_4_21", "standard_4_22_to_5_08", "random_4_22_to_5_08"]
    files = ["coat/train.ascii", "coat/test.ascii", "yahoo/train.txt", "yahoo/test.txt", "cm100k/data.txt"]
    files += ["KuaiRec/big_matrix.csv", "KuaiRec/small_matrix.csv"]
    files += [f"KuaiRand-Pure/log_{name}_pure.csv" for name in logs]
    for file in (folder / "downloads" / name for name in files):
        file.parent.mkdir(parents=True, exist_ok=True)
        if file.suffix == ".csv":
            views.assign(timestamp=1.6e9, time_ms=1.6e12).to_csv(file, index=False)
        else:
            np.savetxt(file, ratings if file.suffix == ".ascii" else views, "%d")
    shutil.make_archive(str(folder / "coat"), "zip", folder / "downloads/coat")


@pytest.fixture(scope="module")
def workplace(tmp_path_factory):
    """What docs/python.md says that the examples have at hand."""
    folder = shutil.copytree(ROOT / "examples/films", tmp_path_factory.mktemp("examples") / "films")
    write_made_up_studies(folder)
    recbole_damf.convert_table(folder / "ratings.csv", "films", items=folder / "films.csv", out=folder / "dataset")
    result = recbole_damf.train("MF", "films", data_path=folder / "dataset", checkpoint_dir=folder, choice_weight=0.5)
    Path(result["model_file"]).rename(folder / "model.pth")
    return folder


@pytest.fixture(autouse=True)
def _nothing_stays_registered():
    yield
    METHODS.pop("Mine", None)
    BACKBONES.pop("Product", None)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, workplace, tmp_path):
    shutil.copytree(workplace, tmp_path, dirs_exist_ok=True)
    names = PUBLIC | {"__name__": "example", "Annotated": Annotated, "Path": Path, "Trainer": Trainer, "torch": torch}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, None)
    assert name in "".join(each.source + each.want for each in example.examples) or name in ("Recommender", "Study")
    report = []
    results = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example, out=report.append)
    assert results.attempted
    assert not results.failed, "".join(report)
