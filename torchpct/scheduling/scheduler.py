"""Algorithm 3: in each slot, maximise the utility of the long-term average rates."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchpct._support import checks, derivatives
from torchpct.errors import InputError
from torchpct.io.arrays import reading
from torchpct.io.readers import open_arrays
from torchpct.io.versions import check_version
from torchpct.io.writing import check_output, write_arrays
from torchpct.methods import dispatch, planning
from torchpct.methods.lexicographic import check_second
from torchpct.network import Network, units
from torchpct.network.robust import Design
from torchpct.scheduling.averages import Averaged, Scaled
from torchpct.scheduling.delivery import Delivery, score_slot
from torchpct.solution import Solution
from torchpct.solvers.models import Model, name_of
from torchpct.updates.interface import Settings
from torchpct.utilities import Efficiency, Utility, parse_utility

FORMAT = 4
FORGETTING = 0.3


class Scheduler:
    """Serves one slot at a time, and keeps each user's average rate r̄.

    The average is exponential, r̄ ← (1 − α) r̄ + α r from r̄ = 0, or the mean over the latest `window` slots.
    Each sample is scheduled independently, so every slot must hold the same samples and users. In a slot
    with a `true_channel`, r is what was delivered: the true rate, or under an outage design the promised
    rate if the true one reaches it, and otherwise 0. In any other slot, r is the solution's rate. A rate
    that is NaN or infinite, as in a sample that failed, counts as 0.

    Args:
        utility: of the average rates, such as `SLqP(percentile=20)`, or its text. An `Efficiency` is over the
            average of the consumed power, which is taken like that of the rates.
        method: as for `solve`. "wmmse-pf" is the baseline that weights each rate by 1 / r̄. A model gets
            the utility of the new averages, as a function of this slot's rates.
        forgetting: α in (0, 1]. Without it or a window, α is the paper's 0.3.
        window: the number of slots in the mean. Until there are that many, it is over all of them.
        backend, iterations, tolerance, starts, threads: as for `solve`, in each slot.
        seed: slot n, counted from 0, is solved with `seed + n`.
        then, slack: as for `solve`: a second objective of the new averages, in each slot.
        robust: as for `solve`: the design for slots with an estimation error.
        rounds: as for `solve`, in each slot.
    """

    # Schedulers that earlier releases pickled lack these attributes.
    _robust = "bound"
    _delivery: Delivery | None = None
    _then: Utility | None = None
    _beamformers: Tensor | None = None
    _slack = 0.0
    _past_power: Tensor | None = None  # for an efficiency, as `_past` but of the total power in W
    _planned: tuple[torch.device, planning.Plan] | None = None  # no pickle holds it

    def __init__(
        self,
        utility: Utility | str,
        method: str | Model = "auto",
        *,
        forgetting: float | None = None,
        window: int | None = None,
        backend: str = "native",
        iterations: int | None = None,
        tolerance: float | None = None,
        starts: int = 1,
        seed: int = 0,
        threads: int | None = None,
        then: Utility | str | None = None,
        slack: float | None = None,
        robust: str = "bound",
        rounds: int | None = None,
    ) -> None:
        planning.check_rounds(rounds, iterations)
        if not dispatch.has_rounds(dispatch.resolve(method)) and rounds is not None:
            raise InputError(
                "Only the method distributed has rounds of messages: use it, or leave rounds out."
            )
        iterations = iterations if rounds is None else checks.whole("rounds", rounds, 0)
        Design.parse(robust)
        self._robust = robust
        if forgetting is not None and window is not None:
            raise InputError("The average is exponential or windowed: give forgetting or window, not both.")
        if window is None:
            forgetting = _real("forgetting", FORGETTING if forgetting is None else forgetting)
            if not 0 < forgetting <= 1:
                raise InputError(f"forgetting is the newest slot's weight, in (0, 1], not {forgetting:g}.")
        self._utility = parse_utility(utility)
        self._then, self._slack = check_second(self._utility, then, slack)
        if isinstance(self._then, Efficiency):
            raise InputError(
                "A Scheduler keeps the average power only for its first objective: give efficiency as the "
                "utility, and not as then."
            )
        self._forgetting = forgetting
        self._window = None if window is None else checks.whole("window", window, 1)
        self._options: dict[str, Any] = {
            "method": method,
            "backend": Settings(backend).backend,
            "iterations": None if iterations is None else checks.whole("iterations", iterations, 0),
            "tolerance": None if tolerance is None else _real("tolerance", tolerance),
            "starts": checks.whole("starts", starts, 1),
            "seed": checks.whole("seed", seed, 0),
        }
        self._threads = threads
        self._slots = 0
        # [slot, sample, user]: the rates in the window, or the exponential average alone.
        self._past: Tensor | None = None
        self._beamformers = None  # the last slot's, for `auto`

    @property
    def slots(self) -> int:
        """How many slots have been served."""
        return self._slots

    @property
    def averages(self) -> Tensor | None:
        """r̄, [sample, user] in bit/s/Hz, or None before the first slot."""
        return None if self._past is None else self._past.mean(0)

    @property
    def delivery(self) -> Delivery | None:
        """The mean promised, true and delivered rates and the misses, or None while channels are exact."""
        return self._delivery

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_planned"}

    @derivatives.uncompiled
    def step(self, network: Network) -> Solution:
        """Serve one slot, and update the averages.

        The solution's `rates` are the slot's own, and its `utility` and `history` are of the new averages
        as those rates promise them.

        Gradients reach this slot's channel only. If the call raises, the scheduler is as it was.
        """
        if not isinstance(network, Network):
            raise InputError(f"step needs the slot's Network, not a {type(network).__name__}.")
        shape = units.message_serving(network).shape
        past = torch.zeros(0, *shape, dtype=torch.float64, device="cpu") if self._past is None else self._past
        if past.shape[1:] != shape:
            raise InputError(
                f"This slot has [sample, user] = {list(shape)}, and earlier ones had {list(past.shape[1:])}: "
                "keep the same samples and users, or start a new Scheduler."
            )
        past = past.to(network.channel.device)
        past_power = past[:0, :, 0] if self._past_power is None else self._past_power.to(past.device)
        share, offset = self._share_and_offset(past)

        plan, seed = self._plan_for(network), self._options["seed"] + self._slots
        if self._then is not None:
            plan = plan._replace(
                options=replace(plan.options, then=Scaled(self._then, share), slack=self._slack)
            )
        utility = Averaged(Scaled(self._utility, share), offset, self._previous(network))
        if isinstance(self._utility, Efficiency):
            efficiency = replace(self._utility, of=Scaled(self._utility.of, share))
            utility = replace(utility, utility=efficiency, power=self._share_and_offset(past_power))
        solution = plan._replace(utility=utility).with_seed(seed).solve(network)

        # A sample that failed delivered nothing, and its NaNs must not reach later slots.
        rates = solution.rates.detach().nan_to_num(0, 0, 0)[None]
        if scored := score_slot(network, solution, plan.design, seed):
            rates = rates if scored.drawn else scored.delivered[None]
            self._delivery = scored._merged(self._delivery)
        self._past = self._extended(past, rates)
        if utility.power is not None:
            self._past_power = self._extended(
                past_power, solution.powers.detach().nan_to_num(0, 0, 0).sum(1)[None]
            )
        if self._options["method"] == "auto":
            self._beamformers = solution.beamformers.detach().nan_to_num(0, 0, 0)
        self._slots += 1
        return solution

    def _plan_for(self, network: Network) -> planning.Plan:
        """The plan for the network's device. The first slot there makes it, and so loads any model once."""
        if self._planned is None or self._planned[0] != network.channel.device:
            options: dict[str, Any] = self._options | {"threads": self._threads, "robust": self._robust}
            self._planned = network.channel.device, planning.plan(network, self._utility, **options)
        return self._planned[1]

    def _share_and_offset(self, past: Tensor) -> tuple[float, Tensor]:
        """The numbers that make the new average share · (offset + x), from the `past` values [slot, ...]."""
        if self._forgetting is not None:
            return self._forgetting, past.sum(0) * (1 / self._forgetting - 1)
        past = past[1:] if len(past) == self._window else past
        return 1 / (len(past) + 1), past.sum(0)

    def _extended(self, past: Tensor, new: Tensor) -> Tensor:
        """What is kept of the `past` values after a slot with the values `new` [1, ...]."""
        if self._window is not None:
            return torch.cat([past, new])[-self._window :]
        share, offset = self._share_and_offset(past)
        return share * (offset + new)

    def _previous(self, network: Network) -> Tensor | None:
        """The last slot's answer as beams of this network, or None if none is kept or its sizes changed."""
        if self._beamformers is None:
            return None
        try:
            return units.to_beams(network, self._beamformers).detach()
        except InputError:
            return None

    def save(self, path: str | Path) -> None:
        """Atomically write an `.npz` file of the settings, averages, `delivery` and any kept beamformers."""
        averaging = {"forgetting": self._forgetting, "window": self._window}
        options = dict(self._options)
        if not isinstance(options["method"], str):
            options["method"] = f"model({name_of(options['method'])})"
        second = {} if self._then is None else {"then": str(self._then), "slack": self._slack}
        version = 2 if second or self._beamformers is not None else 1
        if self._robust != "bound" or self._delivery:
            version, options["robust"] = 3, self._robust
        arrays: dict[str, Any] = {
            "format_version": version if self._past_power is None else FORMAT,
            "settings": json.dumps({"utility": str(self._utility), **averaging, **options, **second}),
            "slots": self._slots,
        }
        if self._past is not None:
            arrays["past"] = self._past.cpu().numpy()
        if self._past_power is not None:
            arrays["past_power"] = self._past_power.cpu().numpy()
        if self._beamformers is not None:
            arrays["beamformers"] = self._beamformers.numpy(force=True)
        if self._delivery:
            arrays["delivery"] = torch.stack(self._delivery[:4]).numpy(force=True)
            arrays["delivery_slots"], arrays["delivery_drawn"] = self._delivery[4:]
        write_arrays(check_output(path, suffixes=(".npz",)), [], arrays)

    @classmethod
    def load(
        cls,
        path: str | Path,
        *,
        utility: Utility | str | None = None,
        then: Utility | str | None = None,
        method: str | Model | None = None,
        threads: int | None = None,
    ) -> "Scheduler":
        """Resume from `save`. `utility`, `then` and `method` replace the saved ones.

        A `Custom` utility and a model must be given again, since no name in a file is imported.
        """
        arrays = open_arrays(path)
        check_version(arrays, FORMAT)
        if not {"format_version", "settings", "slots"} <= set(arrays):
            raise InputError(f"{path} is not a scheduler's state: give a file written by Scheduler.save.")
        with reading(Path(path)):
            settings = json.loads(arrays["settings"].read().item())
            for key, given in (("utility", utility), ("then", then)):
                if given is not None:
                    settings[key] = given
                elif any(name in settings.get(key, "") for name in ("custom(", "tensor(")):
                    raise InputError(
                        f"{path} cannot hold a Custom utility, or weights for each sample: pass it again, "
                        f"as load(path, {key}=...)."
                    )
            saved = str(settings.get("method", "auto"))
            if method is None and (dispatch.is_dotted(saved) or saved.startswith("model(")):
                raise InputError(
                    f"{path} was saved with {saved!r:.80}, and no name in a file is imported: pass the model "
                    "again, as load(path, method=...)."
                )
            settings["method"] = saved if method is None else method
            scheduler = cls(**settings, threads=threads)
            scheduler._slots = slots = checks.whole("slots", arrays["slots"].read().item(), 0)
            if slots:
                if "past" not in arrays or arrays["past"].dtype.kind != "f":
                    raise ValueError("its past rates are missing, or not plain numbers")
                scheduler._past = past = torch.tensor(arrays["past"].read().astype(float), device="cpu")
                if past.ndim != 3 or len(past) != min(slots, scheduler._window or 1):
                    raise ValueError("its past rates do not match its settings")
                if not (past.isfinite() & (past >= 0)).all():
                    raise ValueError("its past rates are negative or not finite")
                if isinstance(scheduler._utility, Efficiency):
                    if "past_power" not in arrays:
                        raise InputError(
                            f"{path} holds no past powers for an efficiency: keep its own utility."
                        )
                    scheduler._past_power = sent = checks.numbers("past_power", arrays["past_power"].read())
                    if sent.shape != past.shape[:2] or sent.dtype != past.dtype or (sent < 0).any():
                        raise ValueError("its past powers are negative, or do not match its past rates")
                if "delivery" in arrays:
                    means = checks.numbers("delivery", arrays["delivery"].read())
                    if means.shape != (4, *past.shape[1:]) or means.is_complex() or not (means >= 0).all():
                        raise ValueError("its delivered rates are negative, or do not match its past rates")
                    promised, true, delivered, missed = means.double()
                    scored = checks.whole("delivery_slots", arrays["delivery_slots"].read().item(), 1)
                    drawn = checks.whole("delivery_drawn", arrays["delivery_drawn"].read().item(), 0)
                    scheduler._delivery = Delivery(promised, true, delivered, missed, scored, drawn)
            if "beamformers" in arrays and settings["method"] == "auto":
                scheduler._beamformers = checks.numbers("beamformers", arrays["beamformers"].read())
        return scheduler


def _real(name: str, value: float) -> float:
    """One finite number of at least 0."""
    return float(checks.levels(name, value, 1, "scheduler", "linear terms", allow_zero=True))
