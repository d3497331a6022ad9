"""Our modules under Lightning's own command line, which needs `pip install 'jsonargparse[signatures]'`.

recbole-damf simulate --name sim
python lightning_cli.py fit --config lightning_cli.yaml --model.beta=0.05
python lightning_cli.py test --config lightning_cli.yaml --ckpt_path lightning_logs/version_0/checkpoints/*.ckpt
"""

from pytorch_lightning.cli import LightningCLI

if __name__ == "__main__":
    # Each method brings its own optimizers.
    cli = LightningCLI(auto_configure_optimizers=False)
