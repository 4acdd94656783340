"""The parameters of the cone program: real, and scaled so that its variables are of order 1.

Each link's surrogate is written as its rate now, log(1 + γ), plus a change, so that nothing cancels at high
SINR. The change is measured against `_link_scale`, and rates against `_rate_unit`, so that nothing vanishes
at low SINR. The optimum does not depend on these scales, and no gradient passes through them.

γ is a link's SINR over the SNR gap.
`network/system.py` defines the sizes in the shapes.
"""

import math

import torch
from torch import Tensor

from torchpct.network.algebra import safe_sqrt
from torchpct.network.error_model import block_diagonal, block_factors
from torchpct.network.system import System
from torchpct.updates.conic.constraints import equilibrate
from torchpct.updates.interface import FLOOR_MARGIN
from torchpct.updates.surrogates import Fractional, Quadratic, Surrogate
from torchpct.utilities import Utility
from torchpct.utilities.expression import RateBatch

Values = dict[str, Tensor]


def parameters(system: System, utility: Utility, surrogate: Surrogate) -> Values:
    """Each parameter of `program.py` by name, with the sample as its first axis."""
    sinr = surrogate.sinr
    unit = _rate_unit(system, utility, sinr)[:, None]
    if isinstance(surrogate, Quadratic):
        values, terms = _quadratic(system, surrogate, unit[..., None])
    else:
        values, terms = _fractional(system, surrogate, unit[..., None])
        if system.power.shared_budgets is not None:
            shared = system.power.shared_budgets.repeat(1, 1, sinr.shape[1])
            values["shared budgets"] = shared * values["powers"][:, None]
    terms["base"] = sinr.log1p()
    values |= {name: term.flatten(1) / (math.log(2) * unit) for name, term in terms.items()}
    if system.rate.cap is not None:
        values["cap"] = system.rate.cap / unit
    if system.power.prices is not None:
        values["prices"] = _prices(system, surrogate, None if utility._subtracts_power else unit)
    if system.power.cones is not None:
        values["entries"] = _entries(system, surrogate)
    if system.rate.offset is not None:
        values["offset"] = system.rate.offset / unit
    if system.parameters is not None:
        values["parameters"] = system.parameters
    if system.rate.floors is not None:
        values["floors"] = system.rate.floors[system.rate.floors > 0] * (1 + FLOOR_MARGIN) / unit
    return values


def to_beams(system: System, surrogate: Surrogate, solution: Tensor) -> Tensor:
    """Beams within the budgets, from the program's solution for each sample."""
    if isinstance(surrogate, Quadratic):
        beams = torch.complex(*solution.chunk(2, -1)) * _beam_scale(system, surrogate)[:, None, None]
    elif surrogate.log1p_rate:
        beams = solution.abs() * _power_scale(system, surrogate).flatten(1).sqrt() + 0j
    else:
        # A power at its bound of 0 stays there, and the root would magnify the error in its derivative.
        powers = solution.where(solution > 1e-7, solution.detach())
        beams = safe_sqrt(powers * _power_scale(system, surrogate).flatten(1)) + 0j
    return system.power.fit_budgets(beams.reshape(system.beam_shape))


def _rate_unit(system: System, utility: Utility, sinr: Tensor) -> Tensor:
    """[S], the size of the rates that decide the utility, or 1 if its optimum depends on the unit.

    It is at least 1e-4 of the largest rate, and 1 if all rates are 0.
    """
    rates = system.rate.message_rates(sinr.log1p())
    if not utility._scale_free:
        return torch.ones_like(rates[:, 0])
    rates = system.rate.with_offset(rates).detach()
    largest = rates.amax(-1)
    if utility._homogeneous:
        fixed = None if system.parameters is None else system.parameters.detach()
        now = utility._value(RateBatch(rates, system.cells, fixed))
        typical = now / utility._value(RateBatch(torch.ones_like(rates), system.cells, fixed))
    else:
        typical = rates.log().mean(-1).exp()
    return torch.where(largest > 0, typical.nan_to_num().maximum(1e-4 * largest), 1)


def _may_underuse_budget(system: System) -> bool:
    """Whether a price on power or a user's constraints may keep the beams far below every budget."""
    return system.power.prices is not None or system.power.cones is not None


def _beam_scale(system: System, surrogate: Quadratic) -> Tensor:
    """[S], the unit of the beams: 1, or under a price the largest transmitter's present norm, at most 1.

    `Constraints` may leave the beams near either size, so without a price they take the geometric mean.
    """
    if not _may_underuse_budget(system):
        return system.power.budgets.new_ones(len(system))
    now = system.power.loads(surrogate.anchor).detach()[:, :, 0].amax(1).clamp(1e-30, 1).sqrt()
    return now.sqrt() if system.power.prices is None else now


def _prices(system: System, surrogate: Surrogate, unit: Tensor | None) -> Tensor:
    """The price of each beam's squared length or of each power, in the `unit` [S, 1] of the rates.

    Where the cost is the whole objective, `unit` is None, and the price is a share of the cost now.
    """
    assert system.power.prices is not None
    if isinstance(surrogate, Quadratic):
        now = system.power.cost(surrogate.anchor)
        prices = system.power.prices.gather(1, system.channel.beam_serving).repeat(1, system.beam_shape[1])
        prices = prices * _beam_scale(system, surrogate)[:, None] ** 2
    else:
        now = (system.power.prices * surrogate.powers.sum(1)).sum(1)
        prices = (system.power.prices[:, None] * _power_scale(system, surrogate)).flatten(1)
    return prices / (now.detach().where(now > 0, 1)[:, None] if unit is None else unit)


def _entries(system: System, surrogate: Surrogate) -> Tensor:
    """The coefficients of the user's constraints, in the program's unit of the beams or the amplitudes."""
    if isinstance(surrogate, Quadratic):
        units = _beam_scale(system, surrogate).view(-1, 1, 1, 1, 1).expand(system.beam_shape)
    else:
        assert surrogate.log1p_rate, "LFT's variables are powers, in which the constraints are not convex"
        units = _power_scale(system, surrogate).sqrt()
    return equilibrate(system.power, units)


def _link_scale(sinr: Tensor, slope: Tensor, unit: Tensor) -> Tensor:
    """max(SINR, `slope` / 100, `unit` / 1e6). A link that is nearly off can rise by about `slope`."""
    return sinr.maximum(1e-2 * slope.detach()).maximum(1e-6 * unit)


def _logarithm(step: Tensor) -> tuple[Values, Values]:
    """The parameters of log(1 + step · change), which the program holds divided by `step`."""
    return {"step": step.flatten(1), "root step": step.sqrt().flatten(1)}, {"rise": step}


def _quadratic(system: System, surrogate: Quadratic, unit: Tensor) -> tuple[Values, Values]:
    """The parameters of MQFT and SGqP-WMSE, and further terms in nats that are still to be put in `unit`.

    Each link's change is at most constant + own · v_own − ‖channel v‖² − leak · powers. The powers
    are those of transmitters or of antennas. A leak T = FFᴴ that is not diagonal gives − ‖Fᴴv‖² instead.
    """
    sinr, signal, length = surrogate.sinr, surrogate.signal, _beam_scale(system, surrogate)
    directions = surrogate.directions * length[:, None, None, None, None]
    serving = system.channel.beam_serving[:, system.channel.own_beam]
    own = directions.take_along_dim(serving[:, None, :, None, None], 3)[:, :, :, 0]
    slope = signal * torch.linalg.vector_norm(own.detach(), dim=-1)
    scale = _link_scale(sinr, slope, unit)
    values: Values = {}
    if surrogate.log1p_rate:
        constant = surrogate.constant - sinr
        values, terms = _logarithm(scale / (1 + sinr))
    else:
        # 2α Re x − |x|² = 2(α − x₀) Re x + x₀² − |x − x₀|², around the own signal x₀ as it is now.
        scale, centre = scale / (1 + sinr), sinr * (system.rate.gap / (1 + sinr)).sqrt()
        constant, signal = surrogate.constant + centre**2 - sinr.log1p(), signal - centre
        values["centre"], terms = (centre / scale.sqrt()).flatten(1), {"rise": scale}
    values["constant"] = (constant / scale).flatten(1)
    values["own"] = (torch.cat([own.real, own.imag], -1) * (2 * signal / scale)[..., None]).flatten(1, 2)

    values |= _by_transmitter("channel", directions / scale.sqrt()[..., None, None])
    if (leak := surrogate.leak) is not None:
        leak = leak[..., None, None] if leak.ndim == 4 else leak
        leak = leak * (length[:, None, None] ** 2 / scale)[..., None, None, None]
        if leak.shape[5] == 1:
            values |= {f"leak {band}": part.flatten(2) for band, part in enumerate(leak.unbind(1))}
        else:
            columns = block_diagonal(block_factors(leak)).permute(0, 1, 2, 5, 3, 4)
            values |= _by_transmitter("leak factor", columns.flatten(2, 3))
    if system.power.budgets.shape[2] > 1 or _may_underuse_budget(system):
        budgets = system.power.budgets * length[:, None, None, None] ** 2
        values |= {f"budgets {tx}": rows for tx, rows in enumerate(budgets.unbind(1))}
    return values, terms


def _by_transmitter(name: str, vectors: Tensor) -> Values:
    """For each band and transmitter, the map from [Re v; Im v] to [Re gᴴv; Im gᴴv], for g [S, F, ·, B, M]."""
    real, imaginary = vectors.real.transpose(2, 3), vectors.imag.transpose(2, 3)
    blocks = torch.cat([torch.cat([real, imaginary], 4), torch.cat([-imaginary, real], 4)], 3)
    return {
        f"{name} {band} {tx}": matrix
        for band, matrices in enumerate(blocks.unbind(1))
        for tx, matrix in enumerate(matrices.unbind(1))
    }


def _power_scale(system: System, surrogate: Fractional) -> Tensor:
    """The unit of each power: between the power now and the budget, since the optimum may be near either."""
    powers = surrogate.powers
    if not surrogate.log1p_rate:
        # LFT can switch a silent link back on in one update, to a power that some user receives.
        powers = powers.maximum(1 / surrogate.signal.maximum(surrogate.cross.amax(2)).detach())
    # Where the powers may stay far below the budgets, the largest takes a budget's place.
    most = surrogate.powers.amax((1, 2), keepdim=True).clamp(min=1e-30) if _may_underuse_budget(system) else 1
    return most * (powers / most).nan_to_num(1).clamp(1e-12, 1).sqrt()


def _fractional(system: System, surrogate: Fractional, unit: Tensor) -> tuple[Values, Values]:
    """The parameters of QFT and LFT, and further terms in nats that are still to be put in `unit`.

    A link's change is constant + own √p − cross · p for QFT, and constant + own p + cross · p for LFT.
    """
    sinr, signal, powers = surrogate.sinr, surrogate.signal, _power_scale(system, surrogate)
    cross = surrogate.cross * powers[:, :, None]
    if surrogate.log1p_rate:
        constant, own = -surrogate.noise - sinr, 2 * signal * powers.sqrt()
        scale = _link_scale(sinr, signal, unit)
    else:
        # Here the interference is inside the logarithm too, and moves it however weak the link is.
        constant, own = surrogate.noise - 1 - sinr, signal * powers
        scale = _link_scale(sinr, own, unit).maximum(1 - surrogate.noise.detach())
    values, terms = _logarithm(scale / (1 + sinr))
    if not surrogate.log1p_rate:
        terms["lft constant"], terms["lft slope"] = 1 - surrogate.noise, scale
    values["constant"], values["own"] = (constant / scale).flatten(1), (own / scale).flatten(1)
    values["powers"] = powers.flatten(1)
    values |= {f"cross {band}": matrix for band, matrix in enumerate((cross / scale[..., None]).unbind(1))}
    return values, terms
