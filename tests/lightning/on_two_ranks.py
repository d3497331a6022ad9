"""A script that `test_tools.py` runs."""

import sys
from dataclasses import replace

import pytest
import torch

import recbole_damf
from tests.lightning.trainers import loader_of, trainer

if __name__ == "__main__":
    study = recbole_damf.simulate(users=60, items=40, ratings_per_user=12)
    study = replace(study, test=study.test[:301])
    data, alone, module = recbole_damf.RatingsDataModule(study), recbole_damf.BayesMF(), recbole_damf.BayesMF()
    fitter = trainer(devices=2, strategy=sys.argv[1])
    if sys.argv[1] == "ddp_spawn":
        with pytest.raises(Exception, match=r"BayesMF\(datamodule\)"):
            fitter.fit(module, datamodule=data)
        module = recbole_damf.BayesMF(data)
    fitter.fit(module, datamodule=data)
    found = [
        fitter.test(module, datamodule=data, verbose=False),
        fitter.test(module, loader_of(study.test), verbose=False),
    ]
    module.save_model("model.pth")
    if sys.argv[1] == "ddp":
        unshared = recbole_damf.RatingsDataModule.from_loaders(
            loader_of(study.training.train), test=list(loader_of(study.test))
        )
        found.append(fitter.test(module, datamodule=unshared, verbose=False))
        # The second rank gets no batch.
        metric, batch = recbole_damf.GradedNDCG(2), (torch.zeros(3).long(), torch.arange(3.0), torch.arange(3.0))
        if fitter.is_global_zero:
            metric.update(*batch)
        assert metric.compute() == 1
        torch.distributed.destroy_process_group()
    if fitter.is_global_zero:
        trainer().fit(alone, datamodule=data)
        (expected,) = trainer().test(alone, datamodule=data, verbose=False)
        assert [each[0] for each in found] == [pytest.approx(expected, abs=1e-4)] * len(found)
        assert len(recbole_damf.load_model("model.pth").recommend("0", k=3)) == 3
        print("The ranks agree with one device.")
