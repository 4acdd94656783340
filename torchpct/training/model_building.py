"""Builds the model that a config's `model` keys and an optional checkpoint describe."""

from typing import Any

from torch import nn

from torchpct._support import names
from torchpct.errors import InputError
from torchpct.learned import checkpoints, designs
from torchpct.learned.duality import Duality
from torchpct.learned.model import Layered
from torchpct.learned.unrolled import Unrolled
from torchpct.solvers.models import Model, check_model, name_of


def build_model(stated: dict[str, Any], checkpoint: str | None) -> Model:
    """The model that the `stated` keys describe, with the checkpoint's weights.

    A key that is None takes its value from the checkpoint's design, or else its default.
    """
    stated = {name: value for name, value in stated.items() if value is not None}
    saved = None if checkpoint is None else checkpoints.read(checkpoint)
    if "network" in stated:
        if others := sorted(set(stated) - {"network"}):
            raise InputError(
                f"model.network takes the place of model.{others[0]}: set one to null. To put V-updates "
                "after your model, give it as model.start."
            )
        return _users_model(stated["network"], saved)
    if isinstance(start := stated.get("start"), dict) or classes_in(start):
        return _unrolled_from_users_model(stated, saved)
    return _package_model(stated, saved)


def classes_in(value: Any) -> list[str]:
    """The dotted names in the value of `model.network` or `model.start`."""
    if isinstance(value, list):
        return value
    return [name for name in designs.class_paths(value or {}) if "." in str(name)]


def _users_model(spec: Any, saved: checkpoints.Saved | None) -> Model:
    """The model of a dotted name or of {class_path, init_args}, with any `saved` weights.

    With a checkpoint, names without `init_args` only say which classes it may be rebuilt from.
    """
    if saved is not None and (isinstance(spec, str | list) or set(spec) == {"class_path"}):
        given = {name: names.import_object(name) for name in classes_in(spec)}
        for name, each in given.items():
            if isinstance(each, nn.Module):
                return checkpoints.load_into(saved, designs.construct(name))
        model = saved.restore(list(given.values()))
        if not (isinstance(spec, list) or saved.class_path or type(model) in given.values()):
            raise InputError(
                f"{saved.source} holds {name_of(model)}, not {classes_in(spec)[0]}: set model.network or "
                "model.checkpoint to null."
            )
        return model
    model = check_model(designs.construct(spec), "model.network")
    if saved is None:
        return model
    if isinstance(model, Unrolled) and model.start is not None and "start" not in saved.design:
        saved.fill(model.start)
        return model
    return checkpoints.load_into(saved, model)


def _unrolled_from_users_model(stated: dict[str, Any], saved: checkpoints.Saved | None) -> Model:
    """V-updates after a user's model, which the checkpoint may hold with or without them."""
    if "width" in stated:
        raise InputError("model.width is for duality layers: give your model's in its init_args.")
    saved_design = saved.design if saved is not None and "start" in saved.design else {}
    design: designs.Design = {"kind": "unrolled-mqft", "layers": 3, **saved_design, **stated}
    if not design["kind"].startswith("unrolled"):
        raise InputError(f"model.kind is {design['kind']}, which takes no start: use unrolled-mqft.")
    if saved is None or not saved_design:
        design["start"] = _users_model(stated["start"], saved)
        return designs.build(**design)
    _refuse_changes({name: design[name] for name in ("kind", "step_width")}, saved_design, saved.source)
    restored: Any = _users_model(stated["start"], saved)
    return _resized(restored, design | {"start": restored.start})


def _package_model(stated: dict[str, Any], saved: checkpoints.Saved | None) -> Model:
    """One of the package's models.

    A saved model becomes the start of an unrolled `kind` if it has no V-updates, or if that kind has none.
    """
    unrolled = stated.get("kind", "").startswith("unrolled")
    defaults: dict[str, Any] = {"kind": "duality"}
    if saved is None:
        return designs.build(**defaults | stated)
    model: Any = saved.restore()
    if stated.get("general") and isinstance(model, Duality):
        model.generalise()
        saved = saved._replace(design=designs.design_of(model))
    after_v_updates = stated.get("kind") == "unrolled-stochastic" != saved.design["kind"]
    if unrolled and ("start" not in saved.design or after_v_updates):
        unsaved = {name: stated[name] for name in ("kind", "step_width") if name in stated}
        _refuse_changes(stated, saved.design | unsaved | {"start": "duality"}, saved.source)
        unrolled_model = designs.build(**defaults | stated | {"start": model})
        unrolled_model.coverage = model.coverage
        return unrolled_model
    _refuse_changes(stated, saved.design, saved.source)
    if stated.get("layers") in (None, saved.design.get("layers")):
        return model
    start = {"start": model.start} if isinstance(saved.design.get("start"), dict) else {}
    return _resized(model, saved.design | stated | start)


def _refuse_changes(stated: dict[str, Any], design: designs.Design, source: str) -> None:
    """Refuse keys that contradict the `design` of the checkpoint `source`, whose weights would not fit."""
    for name in ("kind", "width", "start", "step_width", "general"):
        if name in stated and stated[name] != design.get(name, stated[name]):
            raise InputError(
                f"model.{name} is {stated[name]}, but {source} has {design[name]}: set it to null."
            )


def _resized(model: Layered, design: designs.Design) -> Layered:
    """The model with another number of layers. V-updates that are new begin untrained."""
    if design["kind"] == "mlp":
        raise InputError("A trained mlp cannot change its number of layers: set model.layers to null.")
    resized = designs.build(**design)
    resized.load_state_dict(model.state_dict(), strict=False)
    resized.coverage = model.coverage
    return resized
