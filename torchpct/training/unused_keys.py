"""Finds the keys that a user has set and a command does not use. One config often serves all four."""

from jsonargparse import Namespace

from torchpct.learned.designs import Design

# The keys that only some commands use.
_USED_BY = {
    "fit": """
        data.batch_size model.learning_rate model.start_learning_rate model.depths trainer.logger
        trainer.default_root_dir trainer.enable_checkpointing trainer.enable_model_summary trainer.max_steps
        trainer.min_steps trainer.max_epochs trainer.min_epochs trainer.max_time trainer.val_check_interval
        trainer.check_val_every_n_epoch trainer.num_sanity_val_steps trainer.log_every_n_steps
        trainer.limit_train_batches trainer.overfit_batches trainer.accumulate_grad_batches
        trainer.gradient_clip_val trainer.gradient_clip_algorithm trainer.reload_dataloaders_every_n_epochs
        data.seed optimizer lr_scheduler
    """,
    "fit validate": "trainer.limit_val_batches",
    "fit validate test": """
        data.train data.validation data.evaluation_samples data.evaluation_seed baselines model.loss
    """,
    "fit predict": "out",
    "test": "data.test trainer.limit_test_batches",
    "predict": "data.predict trainer.limit_predict_batches",
}
DESIGN_KEYS = ("kind", "layers", "width", "start", "step_width", "general")


def unused_keys(stage: str, stated: Namespace, defaults: Namespace, design: Design) -> list[str]:
    """The `stated` keys that differ from their `defaults` and have no effect on the command `stage`.

    `design` is that of the model that was built. A size is unused if that design lacks it or has another.
    """
    keys = [key for users, group in _USED_BY.items() if stage not in users.split() for key in group.split()]
    # A stage's own sets take the place of other draws from an earlier stage's sources.
    if stage == "test" and stated.data.test:
        keys += ["data.train", "data.validation"]
    elif stage != "fit" and stated.data.validation:
        keys.append("data.train")
    if design.get("start", "matched-filter") == "matched-filter" and design["kind"] != "model":
        keys.append("model.start_learning_rate")
    if stated.get("optimizer"):
        keys.append("model.learning_rate")
    for name in DESIGN_KEYS:
        if not isinstance(design.get(name), dict) and stated.model[name] != design.get(name):
            keys.append(f"model.{name}")
    return sorted({key for key in keys if stated.get(key) != defaults.get(key)})
