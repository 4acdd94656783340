"""The digest of a training run's config, which is the same for runs that differ only in their seeds."""

import hashlib
from typing import Any

from jsonargparse import Namespace

from torchpct._support import names
from torchpct.errors import InputError
from torchpct.learned import checkpoints
from torchpct.learned.provenance import Provenance
from torchpct.training.model_building import classes_in

# The seeds, and the keys that change nothing in the weights.
_LEFT_OUT = """
    seed_everything data.seed config out ckpt_path baselines data.test data.predict trainer.logger
    trainer.default_root_dir trainer.enable_checkpointing trainer.enable_progress_bar
    trainer.enable_model_summary trainer.log_every_n_steps trainer.profiler
"""


def recipe_digest(config: Namespace) -> str:
    """The SHA-256 digest of a config of `fit`, of the user's code, and of its initial weights.

    That code is the classes of `model.network` and `model.start`, and each {import: name}. Channel files
    count by their names alone. Initial weights count by their own recipe if they have one, so each seed may
    begin from its own earlier stage. A resumed run keeps its digest, unless its config has changed.
    """
    kept = config.clone()
    for key in _LEFT_OUT.split():
        kept.pop(key, None)
    if kept.model.checkpoint is not None:
        kept.model.checkpoint = _recipe_of(kept.model.checkpoint)
    code = [names.fingerprint(name) for name in classes_in(kept.model.network) + classes_in(kept.model.start)]
    digest = _sha256((_canonical(kept.as_dict()), code))
    resumed = digest if config.ckpt_path is None else _recipe_of(config.ckpt_path)
    return digest if resumed == digest else _sha256((digest, resumed))


def _recipe_of(checkpoint: Any) -> str:
    """The recipe in a checkpoint's record, or else the digest of the file itself."""
    try:
        run = Provenance.read(str(checkpoint))
    except InputError:  # a resumed run no longer needs the file that it began from
        return str(checkpoint)
    return run.recipe if run else checkpoints.fingerprint(str(checkpoint))


def _canonical(value: Any) -> Any:
    """A config's value with its keys sorted, and with the digest of the code for each {import: name}."""
    if isinstance(value, dict):
        if set(value) == {"import"}:
            return names.fingerprint(value["import"])
        return sorted((str(key), repr(_canonical(each))) for key, each in value.items())
    return [_canonical(each) for each in value] if isinstance(value, list) else value


def _sha256(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()
